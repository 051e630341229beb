"""Jobs of other shapes than the main one, each beside the release: bench_shapes [JOB...]"""

import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.captures import slow_link
from benchmarks.dns_capture import dns_capture
from benchmarks.harness import Run, Targets, best_of, print_table, run_process
from benchmarks.main_job import main_config, run_command
from benchmarks.release import on_release

MILLION = 1_000_000
ROUNDS = 3
# A run that takes this long varies little, and is not repeated.
LONG_SECONDS = 10


class Job(NamedTuple):
    packets: int
    config: dict
    speedup: float
    """The target, over the release."""


def aggregate_config(capture: Path, *operators: dict) -> dict:
    """The capture through each of the operators in turn, to JSON Lines."""
    names = ["wire", *(operator["type"] for operator in operators)]
    return {
        "sources": {"wire": {"type": "pcap", "path": str(capture)}},
        "operators": {
            operator["type"]: operator | {"input": before}
            for before, operator in zip(names, operators, strict=False)
        },
        "sinks": {"out": {"type": "jsonl", "input": names[-1], "path": "-"}},
    }


def dns_config(capture: Path) -> dict:
    metrics = {
        "latency": {"type": "quantiles", "field": "latency", "q": [0.5, 0.9, 0.99]},
        "domains": {"type": "top", "field": "domain", "k": 10},
    }
    by_server = {"type": "aggregate", "window": "10s", "by": "server", "metrics": metrics}
    return aggregate_config(capture, {"type": "dns"}, by_server)


def count_config(capture: Path, **window: str) -> dict:
    metrics = {"packets": {"type": "count"}, "bytes": {"type": "sum", "field": "length"}}
    return aggregate_config(capture, {"type": "aggregate", "window": window, "metrics": metrics})


JOBS = {
    "slow_link": lambda: Job(20 * MILLION, main_config(slow_link(20 * MILLION)), 2),
    "by_source": lambda: Job(
        20 * MILLION, main_config(slow_link(20 * MILLION), ["src"], size="10s"), 4
    ),
    "sliding": lambda: Job(
        5 * MILLION, main_config(slow_link(5 * MILLION), ["dst"], size="30s", slide="1s"), 4
    ),
    "dns": lambda: Job(4 * MILLION, dns_config(dns_capture(4 * MILLION)), 4),
}


def in_turns(commands: dict[str, list[str]]) -> dict[str, Run]:
    """The best of each. They take turns, so that a slow spell of the machine falls on them all."""
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    for _ in range(ROUNDS):
        for name, command in commands.items():
            if not runs[name] or runs[name][0].seconds < LONG_SECONDS:
                runs[name].append(run_process(command))
    return {name: best_of(each) for name, each in runs.items()}


def beside_the_release(names: list[str], targets: Targets) -> None:
    rows = []
    for name in names:
        job = JOBS[name]()
        command = run_command(job.config, f"shape-{name}")
        ours, release = in_turns({"ours": command, "release": on_release(command)}).values()
        speeds = (f"{job.packets / run.seconds / 1e6:.3g}" for run in (ours, release))
        rows.append(
            [name, f"{job.packets:,}", *speeds, round(ours.peak_mb), round(release.peak_mb)]
        )
        targets.at_least(f"{name}, over the release", release.seconds / ours.seconds, job.speedup)
    print_table(["job", "packets", "M packets/s", "the release", "peak MB", "the release"], rows)


def plain_counts(targets: Targets) -> None:
    capture = slow_link(20 * MILLION)
    commands = {
        "streampipe": run_command(count_config(capture, size="1s"), "shape-counts"),
        "plain read (`dd bs=1M`)": ["dd", f"if={capture}", "of=/dev/null", "bs=1M"],
    }
    if shutil.which("tracertstats"):
        commands["tracertstats"] = ["tracertstats", "-i", "1", "-o", "csv", f"pcapfile:{capture}"]
    runs = in_turns(commands)
    print_table(
        ["packets and bytes each second", "M packets/s", "peak MB"],
        [[name, f"{20 / run.seconds:.3g}", round(run.peak_mb)] for name, run in runs.items()],
    )
    if "tracertstats" in runs:
        speed = runs["tracertstats"].seconds / runs["streampipe"].seconds
        targets.at_least("plain counts, over tracertstats", speed, 1)


def overlap(targets: Targets) -> None:
    """5,000 panes of 20 ms, in windows of ever more of them."""
    capture = slow_link(5 * MILLION)
    commands = {
        panes: run_command(
            count_config(capture, size=f"{20 * panes}ms", slide="20ms"), f"shape-overlap-{panes}"
        )
        for panes in (1, 60, 600)
    }
    runs = in_turns(commands)
    print_table(["size / slide", "seconds"], [[n, f"{run.seconds:.2f}"] for n, run in runs.items()])
    targets.at_most("time, 600 panes a window over 60", runs[600].seconds / runs[60].seconds, 1.25)
    targets.at_most("time, 600 panes a window over 1", runs[600].seconds / runs[1].seconds, 1.5)


def main(names: list[str]) -> None:
    targets = Targets()
    if jobs := [name for name in JOBS if name in names or not names]:
        beside_the_release(jobs, targets)
    for part in (plain_counts, overlap):
        if part.__name__ in names or not names:
            part(targets)
    targets.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
