"""What embedding costs a program: its handlers' time, and the delay to its other tasks."""

import asyncio
import os
import time
from functools import partial

import numpy as np
from prometheus_client import CollectorRegistry, Histogram

from benchmarks.captures import generated_capture
from benchmarks.harness import Targets, print_table
from benchmarks.main_job import main_config
from streampipe import Pipeline, metrics, operators, sinks
from streampipe.sources import Inbox

PERIOD = 0.010
RECORDS = 50_000


async def delays_during(work) -> np.ndarray:
    """How late, in milliseconds, each beat of a 10 ms heartbeat came."""
    working, delays = asyncio.ensure_future(work), []
    while not working.done():
        began = time.perf_counter()
        await asyncio.sleep(PERIOD)
        delays.append(time.perf_counter() - began - PERIOD)
    await working
    return np.array(delays) * 1000


def replays(by: list[str], times: int, **window: str):
    config = main_config(generated_capture(20_000_000), by, **window)
    config["sinks"]["out"]["path"] = os.devnull
    pipeline = Pipeline.from_dict(config)

    async def replay() -> None:
        for _ in range(times):
            await pipeline.run()

    return replay()


def nanoseconds_each(work) -> float:
    began = time.thread_time_ns()
    work()
    return (time.thread_time_ns() - began) / RECORDS


async def handler_costs(routes: int) -> dict[str, float]:
    """Processor time for one request, in nanoseconds: the least of several rounds."""
    names = [f"/route/{number % routes}" for number in range(RECORDS)]
    requests = list(
        zip(names, np.random.default_rng(0).lognormal(-3, 1, RECORDS).tolist(), strict=True)
    )
    histogram = Histogram("seconds", "Latency.", ["route"], registry=CollectorRegistry())
    bound = [(histogram.labels(route), seconds) for route, seconds in requests]

    def put(inbox: Inbox) -> None:
        for route, seconds in requests:
            inbox.put({"route": route, "seconds": seconds})

    def observe() -> None:
        for route, seconds in requests:
            histogram.labels(route).observe(seconds)

    def observe_bound() -> None:
        for child, seconds in bound:
            child.observe(seconds)

    rounds = []
    for _ in range(7):
        inbox, full = Inbox(RECORDS), Inbox(1)
        costs = {
            "put": nanoseconds_each(partial(put, inbox)),
            "put, shedding": nanoseconds_each(partial(put, full)),
            "labels and observe": nanoseconds_each(observe),
            "observe alone": nanoseconds_each(observe_bound),
        }
        inbox.close()
        windows = inbox | operators.aggregate.pipe(
            window="10s", by="route", metrics={"seconds": metrics.quantiles("seconds", q=[0.99])}
        )
        began = time.process_time_ns()
        report = await windows.into(sinks.callback(len))
        assert report["nodes"]["aggregate"]["absorbed"] == RECORDS
        rounds.append(costs | {"the run, later": (time.process_time_ns() - began) / RECORDS})
    return {name: min(each[name] for each in rounds) for name in rounds[0]}


async def main() -> None:
    targets = Targets()
    costs = {routes: await handler_costs(routes) for routes in (1, 1000)}
    print_table(
        ["routes", *(f"{name}, ns" for name in costs[1])],
        [[routes, *map(round, each.values())] for routes, each in costs.items()],
    )
    for routes, each in costs.items():
        ratio = max(each["put"], each["put, shedding"]) / each["observe alone"]
        targets.at_most(f"put / observe alone, {routes} routes", ratio, 1)
    delays = {
        "an idle loop": await delays_during(asyncio.sleep(3)),
        "the main job": await delays_during(replays([], 3)),
        "the main job with 10,000 keys": await delays_during(replays(["dst"], 1)),
        "the same, in 10 s windows": await delays_during(replays(["dst"], 1, size="10s")),
        "the same, with a lateness": await delays_during(replays(["dst"], 1, lateness="0s")),
    }
    print_table(
        ["beside", "beats", "p50 ms", "p99 ms", "most ms"],
        [
            [name, len(late), *(f"{np.percentile(late, p):.1f}" for p in (50, 99, 100))]
            for name, late in delays.items()
        ],
    )
    for name, late in list(delays.items())[1:]:
        targets.at_most(f"p99 delay in ms, {name}", np.percentile(late, 99), 25)
    targets.finish()


if __name__ == "__main__":
    asyncio.run(main())
