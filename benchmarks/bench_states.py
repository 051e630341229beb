"""The size of a window's state and the cost of merging it, beside the release."""

import subprocess
import sys

from benchmarks.captures import generated_capture
from benchmarks.harness import STREAMPIPE, Targets, data_folder, print_table, run_process
from benchmarks.main_job import main_config, run_command
from benchmarks.release import release_python

PROBES, PACKETS_A_WINDOW = 8, 1_000_000
# It runs on the release too, so it uses only what both have.
_MERGE = """
import sys, time
from pathlib import Path
from streampipe.component import Context
from streampipe.formats.state import StateParser
from streampipe.runtime.spool import StateSpool

spool = StateSpool()
for path in sys.argv[1:]:
    batch, _ = StateParser(Context(), path).parse(memoryview(Path(path).read_bytes()), True)
    spool.add(stored := max(batch["state"].values, key=len), path)
start, cpu = time.perf_counter(), time.process_time()
[(_, window)] = spool.take(2**63 - 1, Context())
spent = time.perf_counter() - start, time.process_time() - cpu
print(sum(map(len, window.rows())), len(stored), *spent)
"""


def merge_cost(python: list[str], by: list[str]) -> list[float]:
    """The keys and bytes of a state, and the seconds and CPU seconds to check and merge one."""
    paths = [data_folder() / f"probe-{probe}.state" for probe in range(PROBES)]
    for path in paths:
        config = main_config(generated_capture(PACKETS_A_WINDOW), by)
        config["sinks"] = {"out": {"type": "state", "input": "stats", "path": str(path)}}
        run_process([*python, "-m", "streampipe", *run_command(config, "probe")[len(STREAMPIPE) :]])
    figures = subprocess.check_output([*python, "-c", _MERGE, *paths]).split()
    keys, size, *spent = map(float, figures)
    for path in paths:
        path.unlink()
    return [keys, size, *(each / PROBES for each in spent)]


def main() -> None:
    costs = {
        (keys, who): merge_cost(python, by)
        for keys, by in (("none", []), ("dst", ["dst"]))
        for who, python in (("streampipe", [sys.executable]), ("the release", release_python()))
    }
    print_table(
        ["`by`", "", "keys", "kB a state", "ms to merge a state", "CPU ms"],
        [
            [*name, f"{keys:,.0f}", f"{size / 1e3:,.0f}", *(f"{s * 1e3:,.1f}" for s in spent)]
            for name, (keys, size, *spent) in costs.items()
        ],
    )
    targets = Targets()
    speedup = costs["dst", "the release"][2] / costs["dst", "streampipe"][2]
    targets.at_least("merging 10,000 keys, over the release", speedup, 10)
    targets.finish()


if __name__ == "__main__":
    main()
