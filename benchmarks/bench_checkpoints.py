"""What a checkpoint every 5 s costs the main job.

Two runs of one job can differ by more than their checkpoints cost. So beside the whole runs, this
times from inside how long checkpoints pause the run, and how long they take to write.
"""

import math
import tempfile
import time
from pathlib import Path

from benchmarks.captures import generated_capture
from benchmarks.harness import Targets, data_folder, print_table
from benchmarks.main_job import main_config
from streampipe.cli.runner import run_pipeline
from streampipe.component import Operator, OperatorSpec, component
from streampipe.config.layout import read_config
from streampipe.runtime.checkpoints import Checkpoints
from streampipe.runtime.run import Run

PACKETS, CAPTURE_NANOSECONDS = 20_000_000, 20 * 10**9
SECONDS_A_RUN, PAIRS = 11, 8


@component("one_after_another")
class OneAfterAnother(OperatorSpec):
    """Moves each copy of the capture later in time, or all but the first would be late."""

    def build(self, context):
        return Shifting()


class Shifting(Operator):
    def __init__(self) -> None:
        self._shift = self._last = 0

    def process(self, batch):
        times = batch["ts"].values
        self._shift += CAPTURE_NANOSECONDS * int(times[0] < self._last)
        self._last = times[-1]
        times += self._shift  # nothing else reads the batch, and a copy would slow both runs
        yield batch


class TimedCheckpoints(Checkpoints):
    def __init__(self, settings) -> None:
        super().__init__(settings)
        self.pauses, self.writes, self.sizes = [], [], []

    def percent_of(self, seconds: float) -> float:
        return 100 * (sum(self.pauses) + sum(self.writes)) / seconds

    async def _begin(self, run) -> None:
        began = time.perf_counter()
        await super()._begin(run)
        self.pauses.append(time.perf_counter() - began)

    def _write(self, payload: bytes) -> None:
        began = time.perf_counter()
        super()._write(payload)
        self.writes.append(time.perf_counter() - began)
        self.sizes.append(len(payload))


def run_job(copies: int, by: list[str], checkpointed: bool) -> tuple[float, TimedCheckpoints]:
    with tempfile.TemporaryDirectory(dir=data_folder()) as folder:
        job = main_config(Path(), by) | {"checkpoint": {"path": f"{folder}/state", "every": "5s"}}
        job["sources"]["wire"]["path"] = [generated_capture(PACKETS)] * copies
        job["operators"]["shifted"] = {"type": "one_after_another", "input": "wire"}
        job["operators"]["ordered"]["input"] = "shifted"
        job["sinks"]["out"]["path"] = f"{folder}/out.jsonl"
        config = read_config(job)
        checkpoints = TimedCheckpoints(config.checkpoint)
        run, began = Run(config.graph, checkpoints if checkpointed else None), time.perf_counter()
        run_pipeline(run, progress=False)
        assert run.report()["nodes"]["stats"]["absorbed"] == copies * PACKETS
        return time.perf_counter() - began, checkpoints


def both_ways(copies: int, plain_first: bool) -> tuple:
    """They take turns to go first, so that a drift in the machine's speed favours neither."""
    runs = {way: run_job(copies, [], way) for way in (not plain_first, plain_first)}
    return runs[False], runs[True]


def costs(name: str, seconds: float, made: TimedCheckpoints) -> list:
    worst = [max(made.pauses) * 1000, max(made.writes) * 1000, max(made.sizes) / 1e6]
    return [name, len(made.sizes), *(f"{each:.3g}" for each in (*worst, made.percent_of(seconds)))]


def main() -> None:
    # The first run brings the capture into the page cache.
    copies = math.ceil(SECONDS_A_RUN / min(run_job(1, [], False)[0] for _ in range(2)))
    pairs = [both_ways(copies, plain_first=n % 2 == 0) for n in range(PAIRS)]
    plain, checkpointed = ([seconds for seconds, _ in runs] for runs in zip(*pairs, strict=True))
    print_table(
        [f"{copies * PACKETS // 10**6} M packets", *(f"run {n + 1}, s" for n in range(PAIRS))],
        [
            ["no checkpoints", *(f"{seconds:.2f}" for seconds in plain)],
            ["every 5 s", *(f"{seconds:.2f}" for seconds in checkpointed)],
        ],
    )
    seconds, made = pairs[checkpointed.index(min(checkpointed))][1]
    print_table(
        ["job", "checkpoints", "longest pause, ms", "longest write, ms", "largest, MB", "% of run"],
        [costs("main", seconds, made), costs("10,000 keys", *run_job(2, ["dst"], True))],
    )
    targets = Targets()
    targets.at_most("time in checkpoints, %", made.percent_of(seconds), 5)
    targets.at_most("best time with them, over best without", seconds / min(plain), 1.05)
    targets.finish()


if __name__ == "__main__":
    main()
