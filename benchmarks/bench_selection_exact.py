"""`streampipe quantile --exact` on 10^8 values: python -m benchmarks selection_exact"""

import json

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.harness import STREAMPIPE, Targets, data_folder, print_table, run_process

COUNT = 10**8
QS = [0.5, 0.99, 0.999]


def write_lines(table, path):
    csv.write_csv(table, path, csv.WriteOptions(include_header=False))


def measure(values, name, write):
    path, output = data_folder() / name, data_folder() / "exact.out"
    if not path.exists():
        write(pa.table({"value": values}), draft := path.with_suffix(".part"))
        draft.rename(path)
    asked = [word for q in QS for word in ("-q", q)]
    command = [*STREAMPIPE, "quantile", path, *asked, "--exact", "--json"]
    run = run_process(["sh", "-c", 'exec "$@" > "$0"', output, *command])
    return run, path.stat().st_size, [json.loads(line) for line in output.read_text().splitlines()]


def main():
    values = np.random.default_rng(0).integers(0, 10**9, COUNT)
    expected = np.quantile(values, QS, method="inverted_cdf").tolist()
    targets, rows = Targets(), []
    for label, name, write in (
        ("one number a line", "exact.txt", write_lines),
        ("Parquet", "exact.parquet", parquet.write_table),
    ):
        run, size, answers = measure(values, name, write)
        passes = answers[0]["passes"]
        wrong = sum(got["value"] != true for got, true in zip(answers, expected, strict=True))
        rows.append(
            [label, f"{size / 1e6:.0f}", passes, f"{run.peak_mb:.0f}", f"{run.seconds:.1f}"]
        )
        targets.at_most(f"{label}: answers that differ from numpy's", wrong, 0)
        targets.at_most(f"{label}: passes", passes, 4)
        targets.at_most(f"{label}: peak memory, MB", run.peak_mb, 150)
    print_table(["format", "file, MB", "passes", "peak memory, MB", "seconds"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
