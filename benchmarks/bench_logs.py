"""`quantile --by` over JSON Lines, CSV and Parquet, beside DuckDB and Polars."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import (
    ROOT,
    STREAMPIPE,
    Run,
    Targets,
    best_of,
    data_folder,
    print_table,
    run_process,
)
from benchmarks.release import on_release

RECORDS = 10_000_000
KEYS = {"service": 100, "client": 100_000}
SHARES = (0.5, 0.9, 0.99)
SPEED_TARGETS = {"jsonl": 1.2, "csv": 1.0, "parquet": 0.6}
PEERS = ("DuckDB", "DuckDB, approximate", "Polars", "Polars, streaming")


def made_up() -> pl.DataFrame:
    random = np.random.default_rng(0)
    microseconds = 1_767_607_200 * 10**6 + np.arange(RECORDS) * 360
    keys = {
        name: pl.Series([f"{name}-{n}" for n in range(count)])[random.integers(count, size=RECORDS)]
        for name, count in KEYS.items()
    }
    return pl.DataFrame(
        {
            "ts": pl.Series(microseconds).cast(pl.Datetime("us", "UTC")),
            **keys,
            "status": random.choice([200, 200, 200, 304, 404, 500], RECORDS),
            "bytes": random.lognormal(8, 1.5, RECORDS).astype(np.int64),
            "ms": random.lognormal(3, 1, RECORDS).round(3),
        }
    )


def generated_log(form: str) -> Path:
    path = data_folder() / f"log-{RECORDS}.{form}"
    if not path.exists():
        table, draft = made_up(), path.with_suffix(".new")
        {"jsonl": table.write_ndjson, "csv": table.write_csv, "parquet": table.write_parquet}[form](
            draft
        )
        draft.rename(path)
    return path


def our_command(log: Path, key: str) -> list[str]:
    shares = [part for share in SHARES for part in ("-q", str(share))]
    return [*STREAMPIPE, "quantile", str(log), "--field", "ms", "--by", key, *shares]


def measure(log: Path, key: str, repeats: int = 3) -> dict[str, Run]:
    """The contenders take turns, so that a busy moment does not fall on one of them."""
    peer = [sys.executable, str(ROOT / "benchmarks/peers/keyed_quantiles.py")]
    commands = {"streampipe": our_command(log, key)}
    commands |= {name: [*peer, name, str(log), key] for name in PEERS}
    rounds = [[run_process(each) for each in commands.values()] for _ in range(repeats)]
    runs = dict(zip(commands, map(best_of, map(list, zip(*rounds, strict=True))), strict=True))
    return runs | {"release": run_process(on_release(commands["streampipe"]))}


def share_within_bounds(log: Path, key: str) -> float:
    """Of the exact answers, worked out from the values before they were written."""
    values = pl.col("ms").sort()
    ranks = {str(q): (pl.len() * round(q * 100) + 99) // 100 - 1 for q in SHARES}
    exact = made_up().group_by(key).agg(**{q: values.get(rank) for q, rank in ranks.items()})
    truth = {row[key]: row for row in exact.iter_rows(named=True)}
    output = subprocess.run([*our_command(log, key), "--json"], capture_output=True, check=True)
    held = sum(
        answer["lower"] <= truth[answer["by"][key]][str(answer["q"])] <= answer["upper"]
        for answer in map(json.loads, output.stdout.splitlines())
    )
    return held / (len(truth) * len(SHARES))


def main(forms: tuple[str, ...] = tuple(SPEED_TARGETS)) -> None:
    targets, rows = Targets(), []
    for form in forms:
        log = generated_log(form)
        for key, count in KEYS.items():
            runs, job = measure(log, key), f"{form}, {count:,} keys"
            rows.append([job, *(f"{r.seconds:.2f} s, {r.peak_mb:.0f} MB" for r in runs.values())])
            ours, peers = runs["streampipe"], [runs[name] for name in PEERS]
            speed = min(run.seconds for run in peers) / ours.seconds
            memory = ours.peak_mb / min(run.peak_mb for run in peers)
            targets.at_least(f"{job}: speed over the fastest peer", speed, SPEED_TARGETS[form])
            targets.at_most(f"{job}: memory over the smallest peer", memory, 1)
            targets.at_least(f"{job}: share of bounds that hold", share_within_bounds(log, key), 1)
    print_table(["input", *runs], rows)
    targets.finish()


if __name__ == "__main__":
    main(tuple(sys.argv[1:] or SPEED_TARGETS))
