"""A sliding window reuses earlier merges, and must still hold just its own records."""

from collections import defaultdict

import numpy as np
import pytest

from streampipe import Batch, Column, Kind
from streampipe.batch.times import parse_time
from streampipe.component import Accumulator, MetricSpec
from streampipe.component.options import options
from streampipe.component.state import pack, unpack
from streampipe.operators.windows.pane import Pane
from tests.support import SECOND, T0, Rig

METRICS = {
    "n": {"type": "count"},
    "sum": {"type": "sum", "field": "x"},
    "most": {"type": "max", "field": "x"},
    "median": {"type": "quantiles", "field": "x", "q": 0.5},
    "top": {"type": "top", "field": "x", "k": 1},
    "different": {"type": "distinct", "field": "x"},
}


def sliding(size, slide=1, metrics=METRICS, **more):
    window = {"size": size, "slide": slide, "lateness": 0}
    return Rig({"type": "aggregate", "window": window, "metrics": metrics, **more})


def records(seconds, **columns):
    return Batch({"ts": Column(Kind.TIME, T0 + np.array(seconds) * SECOND), **columns})


def start_of(row):
    return (parse_time(row["window_start"]) - T0) // SECOND


@pytest.mark.parametrize(("size", "slide"), [(5, 1), (17, 1), (30, 1), (21, 2), (12, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_windows_agree_with_a_naive_count_despite_gaps_and_stragglers(size, slide, seed):
    random, rig = np.random.default_rng(seed), sliding(size, slide, by="k")
    steps = random.choice([0, 1, 2, 9, 50], 120, p=[0.3, 0.55, 0.1, 0.04, 0.01])
    delays = random.integers(size + 3, size=120) * (random.random(120) < 0.15)
    rows, expected, clock = [], defaultdict(list), -1000
    for second in (np.cumsum(steps) - delays).tolist():
        key, x = f"key {random.integers(3)}", int(random.integers(6))
        clock = max(clock, second)
        for start in range(second - size + 1, second + 1):
            if (T0 // SECOND + start) % slide == 0 and start + size > clock:
                expected[start, key].append(x)
        rows += rig.feed(records([second], k=[key], x=[x]))
    rows += rig.flush()
    assert [(start_of(row), row["k"]) for row in rows] == sorted(expected)
    for row in rows:
        xs = expected[start_of(row), row["k"]]
        assert (row["n"], row["sum"], row["most"]) == (len(xs), sum(xs), max(xs))
        assert row["median"][0]["value"] == np.quantile(xs, 0.5, method="inverted_cdf")
        assert row["top"][0]["value"] == np.bincount(xs).max()
        assert row["different"]["value"] == len(set(xs))


@pytest.mark.parametrize("panes", [8, 60, 400])
def test_the_merges_for_a_window_do_not_grow_with_its_panes(panes, monkeypatch):
    merges, absorb = [], Pane.absorb
    monkeypatch.setattr(Pane, "absorb", lambda *pair: (merges.append(1), absorb(*pair)))
    rig = sliding(panes, metrics={"n": {"type": "count"}})
    rows = rig.feed(records(range(1000))) + rig.flush()
    assert sum(row["n"] for row in rows) == 1000 * panes
    assert len(merges) < 5.5 * len(rows)


def test_inexact_answers_are_the_same_after_a_restore_at_any_point():
    random = np.random.default_rng(0)
    metrics = {
        "sum": {"type": "sum", "field": "x"},
        "spread": {"type": "quantiles", "field": "x", "max_bytes": 1024},
        "top": {"type": "top", "field": "y", "k": 2, "capacity": 8},
    }
    steady, resumed = sliding(11, metrics=metrics, by="k"), sliding(11, metrics=metrics, by="k")
    for second in range(30):
        columns = {"x": random.lognormal(size=600), "y": random.zipf(1.3, 600)}
        batch = records([second] * 600, k=random.integers(2, size=600), **columns)
        assert (rows := steady.feed(batch)) == resumed.feed(batch)
        saved, resumed = pack(resumed.operator.save()), sliding(11, metrics=metrics, by="k")
        resumed.operator.restore(unpack(saved))
    assert all(row["spread"][0]["rank_error"] for row in rows)


def test_the_first_keys_of_each_window_keep_their_rows_when_there_are_too_many():
    rig = sliding(10, metrics={"n": {"type": "count"}}, by="k", max_keys=3)
    rows = rig.feed(records(range(40), k=range(40)))
    for start in range(30):
        window = [(row["k"], row["n"]) for row in rows if start_of(row) == start]
        assert window == [(start, 1), (start + 1, 1), (start + 2, 1), (None, 7)]


class Sequence(Accumulator):
    def __init__(self):
        self.seen = []

    def grow(self, groups):
        pass

    def update(self, batch, groups):
        self.seen += batch["x"].to_list()

    def merge(self, other, mapping):
        self.seen += other.seen

    def results(self, ids, seconds):
        return Column.of([",".join(map(str, self.seen))])

    save = restore = None


@options
class InOrder(MetricSpec):
    def build(self, context):
        return Sequence()


def test_a_users_own_metric_gets_its_panes_in_order_of_time():
    rows = sliding(9, metrics={"xs": InOrder()}).feed(records(range(30), x=range(30)))
    assert [row["xs"] for row in rows[8:]] == [
        ",".join(map(str, range(start, start + 9))) for start in range(21)
    ]
