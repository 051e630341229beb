"""What the tests of states share: seeded records, their true results, and probes that see them."""

import math
from collections import Counter

import numpy as np

from streampipe import Batch, Column, Kind
from streampipe.batch.times import parse_time
from tests.support import SECOND, T0, Rig

METRICS = {
    "n": {"type": "count"},
    "bytes": {"type": "sum", "field": "length"},
    "least": {"type": "min", "field": "length"},
    "pace": {"type": "rate"},
    "size": {"type": "quantiles", "field": "length", "q": [0.5, 0.99], "max_bytes": 2048},
    "talkers": {"type": "top", "field": "src_port", "k": 3, "capacity": 64},
    "ports": {"type": "distinct", "field": "src_port"},
}
COUNT = {"n": {"type": "count"}}
APPROXIMATE = ("size", "talkers")


def traffic(records, seconds=10, seed=0, services=3):
    random = np.random.default_rng(seed)
    return Batch(
        {
            "ts": Column(Kind.TIME, T0 + np.sort(random.integers(seconds * SECOND, size=records))),
            "length": random.lognormal(8, 1, records).astype(np.int64) + 64,
            "src_port": np.minimum(random.zipf(1.3, records), 1500),
            "dst_port": random.integers(services, size=records) + 80,
        }
    )


def at(*seconds, **columns):
    times = T0 + (np.array(seconds) * 1000).astype(np.int64) * 10**6
    return Batch({"ts": Column(Kind.TIME, times), **columns})


def probe(metrics=COUNT, **options):
    return Rig({"type": "aggregate", "metrics": metrics, **options}, sides=frozenset({"state"}))


def taken_states(rig):
    return [bytes.fromhex(row["state"]) for row in rig.sides.pop("state", [])]


def states_of(batch, metrics=COUNT, interrupted=False, **options):
    rig = probe(metrics, **options)
    if len(batch):
        rig.feed(batch)
    rig.flush(interrupted)
    return taken_states(rig)


def exact_parts(rows):
    return [{name: row[name] for name in row if name not in APPROXIMATE} for row in rows]


def assert_bounds_hold(rows, batch):
    """Returns how many answers were not exact, so that a test can know it has tried the bounds."""
    columns, inexact = {name: each.values for name, each in batch.columns.items()}, 0
    for row in rows:
        chosen = np.ones(len(batch), bool)
        if "window_start" in row:
            start, end = parse_time(row["window_start"]), parse_time(row["window_end"])
            chosen &= (start <= columns["ts"]) & (columns["ts"] < end)
        if "dst_port" in row:
            chosen &= columns["dst_port"] == row["dst_port"]
        lengths = np.sort(columns["length"][chosen])
        assert row["n"] == len(lengths)
        for each in row["size"]:
            rank = math.ceil(round(each["q"] * 100) * len(lengths) / 100)
            assert each["lower"] <= lengths[rank - 1] <= each["upper"]
        counts = Counter(columns["src_port"][chosen].tolist())
        for each in row["talkers"]:
            assert each["lower"] <= counts[each["key"]] <= each["upper"]
        inexact += sum(each["lower"] < each["upper"] for name in APPROXIMATE for each in row[name])
    return inexact
