"""The main job over 16 files on one worker and on two."""

import json
import os
import resource
from typing import NamedTuple

from benchmarks.captures import generated_capture
from benchmarks.harness import Targets, data_folder, print_table, run_process
from benchmarks.main_job import main_config, run_command

FILES, PACKETS_A_FILE = 16, 20_000_000


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    rows: str


def linked_files(packets: int) -> str:
    """One capture under 16 names, so that it stays in memory and every window spans all files."""
    capture, folder = generated_capture(packets), data_folder() / f"linked-{packets}"
    folder.mkdir(exist_ok=True)
    for number in range(FILES):
        if not (link := folder / f"{number}.pcap").is_symlink():
            link.symlink_to(capture.resolve())
    return str(folder / "*.pcap")


def on_workers(packets: int, workers: int, cores: int) -> Timing:
    """The whole command, with all its processes held to `cores` cores."""
    config, output = main_config(linked_files(packets)), data_folder() / "cluster.jsonl"
    config["sinks"]["out"]["path"] = str(output)
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = [*run_command(config, "cluster"), "--workers", workers]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds = run_process(["taskset", "-c", allowed, *command]).seconds
    cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    rows = output.read_text()
    assert sum(json.loads(row)["packets"] for row in rows.splitlines()) == FILES * packets
    return Timing(seconds, cpu_seconds, rows)


def scaling(targets: Targets) -> None:
    shapes = (1, 1), (1, 2), (2, 2)
    rounds = [{shape: on_workers(PACKETS_A_FILE, *shape) for shape in shapes} for _ in range(2)]
    runs = {shape: min(each[shape] for each in rounds) for shape in shapes}
    assert len({run.rows for run in runs.values()}) == 1, "the number of workers changed a result"
    millions = FILES * PACKETS_A_FILE / 1e6
    print_table(
        ["workers", "cores", "seconds", "CPU seconds", "M packets/s"],
        [
            [*shape, *(f"{each:.1f}" for each in (*run[:2], millions / run.seconds))]
            for shape, run in runs.items()
        ],
    )
    tiny, two = on_workers(1000, 2, 2), runs[2, 2].seconds
    print(f"2 workers over 16 tiny files: {tiny.seconds:.1f} s, {tiny.cpu_seconds:.1f} s of CPU")
    print(f"2 workers over 1 that has both cores: {runs[1, 2].seconds / two:.2f}")
    targets.at_least("2 workers over 1, a core for each", runs[1, 1].seconds / two, 1.6)


def main() -> None:
    targets = Targets()
    scaling(targets)
    targets.finish()


if __name__ == "__main__":
    main()
