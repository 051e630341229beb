"""Keyed quantiles over JSON Lines, as whole processes, beside Bytewax + DataSketches."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import orjson

from benchmarks.harness import ROOT, STREAMPIPE, Targets, best_process, data_folder, print_table

RECORDS, KEYS = 3_000_000, 100
SHARES = (0.5, 0.9, 0.99)


def made_up() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.integers(KEYS, size=RECORDS), random.lognormal(3, 1, RECORDS).round(3)


def generated_log() -> Path:
    path = data_folder() / f"requests-{RECORDS}.jsonl"
    if not path.exists():
        with open(draft := path.with_suffix(".new"), "wb") as file:
            for n, (key, latency) in enumerate(zip(*(a.tolist() for a in made_up()), strict=True)):
                record = {
                    "ts": 1_767_607_200 + n / 10_000,
                    "service": f"service-{key}",
                    "client": f"10.{n % 7}.{n % 251}.{n % 241}",
                    "http": {"method": "GET", "path": f"/items/{n % 9973}", "status": 200},
                    "latency_ms": latency,
                }
                file.write(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))
        draft.rename(path)
    return path


def our_command(log: Path) -> list[str]:
    metrics = {"latency": {"type": "quantiles", "field": "latency_ms", "q": SHARES}}
    config = {
        "sources": {"log": {"type": "file", "path": str(log)}},
        "operators": {
            "stats": {"type": "aggregate", "input": "log", "by": "service", "metrics": metrics}
        },
        "sinks": {"out": {"type": "jsonl", "input": "stats"}},
    }
    (path := data_folder() / "jsonl.yaml").write_text(json.dumps(config))
    return [*STREAMPIPE, "run", str(path)]


def answers_within_bounds(command: list[str]) -> int:
    keys, latencies = made_up()
    output = subprocess.run(command, capture_output=True, check=True).stdout
    held = 0
    for row in map(json.loads, output.splitlines()):
        values = np.sort(latencies[keys == int(row["service"].removeprefix("service-"))])
        for answer in row["latency"]:
            true = values[math.ceil(round(answer["q"] * len(values), 6)) - 1]
            held += bool(answer["lower"] <= true <= answer["upper"])
    return held


def main() -> None:
    log = generated_log()
    ours = our_command(log)
    peer = [sys.executable, str(ROOT / "benchmarks/peers/bytewax_datasketches.py"), str(log)]
    runs = {
        "streampipe": best_process(ours),
        "Bytewax + DataSketches": best_process([*peer, "records"], repeats=2),
        "the same, batched by hand": best_process([*peer, "batches"], repeats=2),
    }
    print_table(
        ["job", "seconds", "M records/s", "peak MB"],
        [
            [name, f"{run.seconds:.2f}", f"{RECORDS / run.seconds / 1e6:.2f}", f"{run.peak_mb:.0f}"]
            for name, run in runs.items()
        ],
    )
    targets = Targets()
    ratio = runs["Bytewax + DataSketches"].seconds / runs["streampipe"].seconds
    targets.at_least("speed over Bytewax + DataSketches", ratio, 4)
    targets.at_least(
        "bounds that hold numpy's answer", answers_within_bounds(ours), KEYS * len(SHARES)
    )
    targets.finish()


if __name__ == "__main__":
    main()
