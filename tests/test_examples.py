"""The answers of the examples. test_manual.py checks that all of them run and pass mypy."""

import re
import runpy
import subprocess
import sys
from collections import Counter

import numpy as np
import polars as pl

from tests.support import ROOT


def test_the_middleware_reports_every_request_under_its_route():
    command = [sys.executable, ROOT / "examples/asgi_latency.py"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=170, check=True).stdout
    counts = Counter()
    for route, count, p99 in re.findall(r"(\S+)  (\d+) requests, p99 ([\d.]+)", output):
        counts[route] += int(count)
        assert route == "unmatched" or float(p99) >= 4
    assert counts == {"/items/{id}": 180, "unmatched": 20}


async def test_the_frame_of_quantiles_has_the_truth_within_its_bounds():
    example = runpy.run_path(ROOT / "examples/polars_quantiles.py")
    requests = example["made_up_requests"](30_000)
    answers = await example["quantiles_by_minute"](requests)
    assert len(answers) == 3 * 2 * 2
    for row in answers.iter_rows(named=True):
        minute = pl.col("ts").dt.minute() == row["window_start"].minute
        values = requests.filter(minute, pl.col("route") == row["route"])["ms"]
        assert row["lower"] <= np.quantile(values, row["q"], method="inverted_cdf") <= row["upper"]
