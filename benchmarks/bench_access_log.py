"""p99 by path over a combined log, beside GoAccess's report and DuckDB's query."""

import json
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import (
    ROOT,
    STREAMPIPE,
    Targets,
    best_of,
    data_folder,
    print_table,
    run_process,
)

LINES, LINES_AT_ONCE = 10_000_000, 500_000
PATHS = (200, 20_000)
AGENTS = pl.Series(
    [
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0",
        "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:121.0) Gecko/20100101 Firefox/121.0",
        "curl/8.5.0",
    ]
)
DUCKDB = [sys.executable, ROOT / "benchmarks/peers/access_log.py"]


def made_up(first: int, paths: int) -> pl.DataFrame:
    """The paths follow Zipf's law."""
    random, size = np.random.default_rng(first), LINES_AT_ONCE
    shares = 1 / np.arange(1, paths + 1)
    seconds = 1_767_607_200 + np.arange(first, first + size) // 1000
    times, which = np.unique(seconds, return_inverse=True)
    line = pl.format(
        '10.0.{}.{} - - [{} +0000] "GET /shop/item/{} HTTP/1.1" {} {} "-" "{}" {}',
        *map(pl.Series, random.integers(256, size=(2, size))),
        pl.from_epoch(pl.Series(times)).dt.strftime("%d/%b/%Y:%H:%M:%S")[which],
        pl.Series(random.choice(paths, size, p=shares / shares.sum())),
        pl.Series(random.choice([200, 200, 200, 304, 404, 500], size)),
        pl.Series(random.lognormal(8, 1.5, size).astype(np.int64)),
        AGENTS[random.integers(len(AGENTS), size=size)],
        pl.Series(random.lognormal(-3, 1, size).round(3)),
    )
    return pl.select(line)


def generated_log(paths: int) -> Path:
    path = data_folder() / f"access-{LINES}-{paths}.log"
    if not path.exists():
        with (draft := path.with_suffix(".new")).open("wb") as file:
            for first in range(0, LINES, LINES_AT_ONCE):
                made_up(first, paths).write_csv(file, include_header=False, quote_style="never")
        draft.rename(path)
    return path


def first_tenth(log: Path) -> Path:
    """GoAccess would take many minutes for the whole, and cannot take less than for a part."""
    with log.open("rb") as lines, (part := log.with_suffix(".tenth")).open("wb") as file:
        file.writelines(islice(lines, LINES // 10))
    return part


def our_command(log: Path) -> list[str]:
    return [*STREAMPIPE, "query", "slow=p99(request_time)", str(log), "--by", "path", "--json"]


def goaccess_command(log: Path) -> list[str]:
    """It has no percentiles, so its report gives each path's mean and greatest time."""
    form = '--log-format=%h %^[%d:%t %^] "%r" %s %b "%R" "%u" %T'
    times = ["--date-format=%d/%b/%Y", "--time-format=%T"]
    return ["goaccess", str(log), form, *times, "--no-global-config", "--no-progress", "-o", "json"]


def share_within_bounds(log: Path) -> float:
    ours, exact = (
        subprocess.run(command, capture_output=True, check=True, text=True).stdout.splitlines()
        for command in (our_command(log), [*DUCKDB, "exact", log])
    )
    truth = {path: float(value) for path, value in map(str.split, exact)}
    bounds = {row["path"]: row["slow"][0] for row in map(json.loads, ours)}
    return np.mean([bounds[p]["lower"] <= truth[p] <= bounds[p]["upper"] for p in truth])


def main() -> None:
    targets, rows = Targets(), []
    for paths in PATHS:
        log = generated_log(paths)
        commands = {"streampipe": our_command(log)}
        commands |= {f"DuckDB, {how}": [*DUCKDB, how, log] for how in ("exact", "approximate")}
        rounds = [{name: run_process(each) for name, each in commands.items()} for _ in range(3)]
        runs = {name: best_of([each[name] for each in rounds]) for name in commands}
        duckdb = min(run.seconds for name, run in runs.items() if name != "streampipe")
        ours, shape = runs["streampipe"], f"{paths:,} paths"
        if paths == PATHS[0]:
            runs["GoAccess, a tenth"] = tenth = run_process(goaccess_command(first_tenth(log)))
            targets.at_least(
                f"{shape}: times GoAccess on a tenth", tenth.seconds / ours.seconds, 10
            )
        rows += [
            [f"{paths:,}", name, f"{run.seconds:.2f}", f"{run.peak_mb:.0f}"]
            for name, run in runs.items()
        ]
        targets.at_least(f"{shape}: times DuckDB", duckdb / ours.seconds, 1)
        targets.at_most(f"{shape}: peak MB", ours.peak_mb, 200)
        targets.at_least(f"{shape}: share within bounds", share_within_bounds(log), 1)
    print_table(["paths", "", "seconds", "peak MB"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
