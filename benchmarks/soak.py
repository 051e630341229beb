"""Ten minutes of live records whose keys never repeat: python -m benchmarks.soak [SECONDS]"""

import json
import random
import socket
import subprocess
import sys
import tempfile
import time
from itertools import count
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from benchmarks.harness import STREAMPIPE, Targets, print_table

RATE, RECORDS_A_DATAGRAM = 2000, 10
PERIODS = 10


class Sample(NamedTuple):
    memory_mb: float
    checkpoint_mb: float
    descriptors: int


def soak_config(port: int) -> dict:
    """Every kind of table gets the new keys: panes, an endless window, sketches and a tracker."""
    metrics = {
        "records": {"type": "count"},
        "latency": {"type": "quantiles", "field": "latency"},
        "paths": {"type": "top", "field": "path"},
        "users": {"type": "distinct", "field": "user"},
    }
    aggregate = {"type": "aggregate", "input": "ordered", "metrics": metrics}
    gaps = {"type": "interarrival", "input": "ordered", "by": "user", "max_keys": 20_000}
    return {
        "sources": {"wire": {"type": "udp", "listen": f"127.0.0.1:{port}"}},
        "operators": {
            "ordered": {"type": "reorder", "input": "wire"},
            "gaps": gaps,
            "recent": aggregate | {"window": {"size": "10s", "slide": "5s"}, "by": "session"},
            "ever": aggregate | {"input": "gaps", "by": "user", "max_keys": 1000},
        },
        "sinks": {"out": {"type": "jsonl", "input": ["recent", "ever"], "path": "out.jsonl"}},
        "checkpoint": {"path": "state", "every": "5s"},
    }


def datagrams():
    latencies = random.Random(0)
    for first in count(0, RECORDS_A_DATAGRAM):
        yield "\n".join(
            f'{{"session": "s{n // 20}", "user": "u{n}", "path": "/item/{n}", '
            f'"latency": {latencies.lognormvariate(0, 1)}}}'
            for n in range(first, first + RECORDS_A_DATAGRAM)
        ).encode()


def soak(folder: Path, seconds: int) -> tuple[list[Sample], dict]:
    """A sample for each second, and the run's report."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    (folder / "soak.yaml").write_text(json.dumps(soak_config(address[1])))
    checkpoint, samples, payloads = folder / "state" / "checkpoint", [], datagrams()
    run = psutil.Popen([*STREAMPIPE, "run", "soak.yaml", "--report", "report.json"], cwd=folder)
    with run, socket.socket(type=socket.SOCK_DGRAM) as sender:
        try:
            while not checkpoint.exists() and run.poll() is None:  # the socket opens before it
                time.sleep(0.1)
            began = time.monotonic()
            for tenth in range(10 * seconds):
                time.sleep(max(began + tenth / 10 - time.monotonic(), 0))
                for _ in range(RATE // RECORDS_A_DATAGRAM // 10):
                    sender.sendto(next(payloads), address)
                if tenth % 10 == 9:
                    sizes = run.memory_info().rss / 1e6, checkpoint.stat().st_size / 1e6
                    samples.append(Sample(*sizes, run.num_fds()))
        finally:
            run.terminate()
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    return samples, json.loads((folder / "report.json").read_text())


def main() -> None:
    seconds = int(sys.argv[1]) if sys.argv[1:] else 600
    with tempfile.TemporaryDirectory() as folder:
        samples, report = soak(Path(folder), seconds)
    step = seconds // PERIODS
    periods = [
        Sample(*map(median, zip(*samples[start : start + step], strict=True)))
        for start in range(0, PERIODS * step, step)
    ]
    print_table(
        ["until second", "resident MB", "checkpoint MB", "open files"],
        [[step * n, *(f"{each:.4g}" for each in period)] for n, period in enumerate(periods, 1)],
    )
    warm, last = periods[1], periods[-1]
    targets = Targets()
    targets.at_most("memory, last period over second", last.memory_mb / warm.memory_mb, 1.05)
    kept = report["nodes"]["ever"]["absorbed"] + report["nodes"]["ordered"]["held"]
    targets.at_most("records lost", RATE * seconds - kept, 0)
    targets.finish()


if __name__ == "__main__":
    main()
