"""Fills history files from made-up records."""

import asyncio

import numpy as np

from streampipe import Batch, Column, Kind, Pipeline
from tests.support import SECOND, T0, assert_balanced

METRICS = {
    "n": {"type": "count"},
    "bytes": {"type": "sum", "field": "length"},
    "ms": {"type": "quantiles", "field": "ms"},
    "talkers": {"type": "top", "field": "src", "k": 3, "capacity": 16},
}


def records(seconds, seed=0):
    random, count = np.random.default_rng(seed), len(seconds)
    return Batch(
        {
            "ts": Column(Kind.TIME, T0 + (np.asarray(seconds) * SECOND).astype(np.int64)),
            "site": np.array(["east", "west"], object)[random.integers(2, size=count)],
            "port": random.integers(80, 83, count),
            "src": random.zipf(1.5, count) % 1000,
            "length": random.integers(60, 1500, count),
            "ms": random.lognormal(3, 1.5, count),
        }
    )


def store(path, batch, window="10s", by=(), metrics=METRICS, **options):
    """Returns the sink's account."""
    stats = {"type": "aggregate", "input": "in", "window": window, "by": by, "metrics": metrics}
    config = {
        "sources": {"in": {"type": "records", "items": [batch]}},
        "operators": {"stats": stats},
        "sinks": {"kept": {"type": "history", "input": "stats", "path": path, **options}},
    }
    assert_balanced(report := asyncio.run(Pipeline.from_dict(config).run()))
    return report["nodes"]["kept"]
