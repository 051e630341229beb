"""How long a full-speed replay of the main job delays another task in the same event loop."""

import asyncio
import os
import time

import numpy as np

from benchmarks.captures import generated_capture
from benchmarks.harness import Targets, print_table
from benchmarks.main_job import main_config
from streampipe import Pipeline

PERIOD = 0.010


async def delays_during(work) -> np.ndarray:
    """How late, in milliseconds, each beat of a 10 ms heartbeat came."""
    working, delays = asyncio.ensure_future(work), []
    while not working.done():
        began = time.perf_counter()
        await asyncio.sleep(PERIOD)
        delays.append(time.perf_counter() - began - PERIOD)
    await working
    return np.array(delays) * 1000


def replays(by: list[str], times: int):
    config = main_config(generated_capture(10_000_000), by)
    config["sinks"]["out"]["path"] = os.devnull
    pipeline = Pipeline.from_dict(config)

    async def replay() -> None:
        for _ in range(times):
            await pipeline.run()

    return replay()


async def main() -> None:
    delays = {
        "an idle loop": await delays_during(asyncio.sleep(3)),
        "the main job": await delays_during(replays([], 10)),
        "the main job with 10,000 keys": await delays_during(replays(["dst"], 2)),
    }
    print_table(
        ["beside", "beats", "p50 ms", "p99 ms", "most ms"],
        [
            [name, len(late), *(f"{np.percentile(late, p):.1f}" for p in (50, 99, 100))]
            for name, late in delays.items()
        ],
    )
    targets = Targets()
    targets.at_most("p99 delay in ms, main job", np.percentile(delays["the main job"], 99), 25)
    targets.finish()


if __name__ == "__main__":
    asyncio.run(main())
