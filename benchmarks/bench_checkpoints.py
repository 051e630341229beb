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
from streampipe.cli.driving import drive
from streampipe.component import Operator, OperatorSpec, component
from streampipe.config.layout import read_config
from streampipe.runtime.checkpoints import Checkpoints
from streampipe.runtime.run import Run

PACKETS, CAPTURE_NANOSECONDS = 20_000_000, 20 * 10**9
SECONDS_A_RUN = 13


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
        drive(run, progress=False)
        assert run.report()["nodes"]["stats"]["absorbed"] == copies * PACKETS
        return time.perf_counter() - began, checkpoints


def main() -> None:
    rows, targets = [], Targets()
    for name, by in {"main job": [], "10,000 keys": ["dst"]}.items():
        copies = math.ceil(SECONDS_A_RUN / run_job(1, by, False)[0])
        (plain, _), (seconds, made) = run_job(copies, by, False), run_job(copies, by, True)
        inside = 100 * (sum(made.pauses) + sum(made.writes)) / seconds
        worst = [max(made.pauses) * 1000, max(made.writes) * 1000, max(made.sizes) / 1e6]
        figures = (f"{figure:.3g}" for figure in (plain, seconds, *worst, inside))
        rows.append([name, f"{copies * PACKETS // 10**6} M", len(made.sizes), *figures])
        if not by:
            targets.at_most("time in checkpoints, %", inside, 5)
            targets.at_most("time with checkpoints over time without", seconds / plain, 1.05)
    header = ["job", "packets", "checkpoints", "s without", "s with"]
    print_table([*header, "pause ms", "write ms", "size MB", "% in checkpoints"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
