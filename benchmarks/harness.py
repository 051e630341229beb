"""What every benchmark shares: timing a process, printing a table and judging a target."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STREAMPIPE = [sys.executable, "-m", "streampipe"]


def data_folder() -> Path:
    """Where generated inputs are kept between runs: $BENCH_DATA, or the temporary folder."""
    folder = Path(os.environ.get("BENCH_DATA", Path(tempfile.gettempdir()) / "streampipe-bench"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mb: float


# A child's peak memory starts from its parent's, so a bare interpreter does the measuring.
_MEASURE = """
import os, sys, time
start = time.perf_counter()
child = os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ)
_, status, usage = os.wait4(child, 0)
os.write(int(sys.argv[1]), f"{time.perf_counter() - start} {usage.ru_maxrss}".encode())
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run_process(command: list[str], env: dict[str, str] | None = None) -> Run:
    """Wall time and peak resident memory of a whole process, with its output discarded."""
    with tempfile.TemporaryFile() as figures:
        done = subprocess.run(
            [sys.executable, "-S", "-c", _MEASURE, str(figures.fileno()), *map(str, command)],
            env={**os.environ, **(env or {})},
            pass_fds=[figures.fileno()],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"{command} exited with {done.returncode}:\n{done.stderr}")
        figures.seek(0)
        seconds, kilobytes = figures.read().split()
    return Run(float(seconds), int(kilobytes) * 1024 / 1e6)


def best_process(command: list[str], env: dict[str, str] | None = None, repeats: int = 3) -> Run:
    return best_of([run_process(command, env) for _ in range(repeats)])


def best_of(runs: list[Run]) -> Run:
    """The least time and the greatest memory."""
    return Run(min(run.seconds for run in runs), max(run.peak_mb for run in runs))


def best_seconds(work, repeats: int = 3) -> float:
    """The least wall time of several calls of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def print_table(header: list[str], rows: list[list[object]]) -> None:
    """A Markdown table, ready for docs/benchmarks.md."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


class Targets:
    """Prints each measured figure beside its target. `finish` exits with 1 if any was missed."""

    def __init__(self) -> None:
        self._rows: list[list[object]] = []

    def at_least(self, what: str, measured: float, target: float) -> None:
        self._judge(what, measured, f"≥ {target:g}", measured >= target)

    def at_most(self, what: str, measured: float, target: float) -> None:
        self._judge(what, measured, f"≤ {target:g}", measured <= target)

    def _judge(self, what: str, measured: float, target: str, met: bool) -> None:
        figure = f"{measured:,.0f}" if abs(measured) >= 100 else f"{measured:.3g}"
        self._rows.append([what, figure, target, "met" if met else "MISSED"])

    def finish(self) -> None:
        print_table(["figure", "measured", "target", ""], self._rows)
        sys.exit(any(row[-1] == "MISSED" for row in self._rows))
