"""Threads must change nothing but the speed."""

import threading

import numpy as np
import pytest

from streampipe import Batch, Column, InputError, Kind
from streampipe.component.state import pack, unpack
from streampipe.operators.windows import pane_store, plan, spilled, waiting
from streampipe.operators.windows.background import Task, finished, in_parallel, started_ahead
from tests.support import SECOND, T0, Rig

METRICS = {
    "n": {"type": "count"},
    "mean": {"type": "mean", "field": "x"},
    "spread": {"type": "quantiles", "field": "x", "max_bytes": 1024},
    "top": {"type": "top", "field": "name", "weight": "size", "k": 2, "capacity": 8},
    "different": {"type": "distinct", "field": "name", "precision": 8},
}


def batches(keys):
    random = np.random.default_rng(0)
    for second in range(12):
        yield Batch(
            {
                "ts": Column(Kind.TIME, np.full(1500, T0 + second * SECOND)),
                "k": random.integers(keys, size=1500),
                "x": random.lognormal(size=1500),
                "name": [f"name {n}" for n in random.zipf(1.2, 1500).tolist()],
                "size": random.integers(-1, 100, 1500),
            }
        )


def aggregate(window, keys, restoring=False):
    options = {"type": "aggregate", "window": window, "by": "k", "metrics": METRICS}
    rig, rows = Rig(options, finished=True), []
    for batch in batches(keys):
        rows += rig.feed(batch)
        if restoring:
            saved, tally = pack(rig.operator.save()), rig.tally
            (rig := Rig(options, finished=True, tally=tally)).operator.restore(unpack(saved))
    return rows + rig.flush(), rig.tally


@pytest.mark.parametrize(
    ("window", "keys"), [(None, 3), ("3s", 3), ("3s", 3000), ({"size": 6, "slide": 1}, 40)]
)
def test_rows_and_counts_are_the_same_in_threads_and_through_a_spill(window, keys, monkeypatch):
    monkeypatch.setattr(waiting, "_BYTES_OF_FEW", 100_000)
    monkeypatch.setattr(plan, "_LONG_STEP", 1 << 60)
    rows, tally = expected = aggregate(window, keys)
    assert tally.noted["bad_weight"] == sum((b["size"].values < 0).sum() for b in batches(keys))
    assert tally.produced == len(rows)
    monkeypatch.setattr(plan, "_LONG_STEP", 0)
    monkeypatch.setattr(pane_store, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(spilled, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(spilled, "_PIECE_ROWS", 2000)
    assert aggregate(window, keys) == expected
    assert aggregate(window, keys, restoring=True) == expected


def test_an_error_in_a_thread_stops_the_operator(monkeypatch):
    monkeypatch.setattr(plan, "_LONG_STEP", 0)
    monkeypatch.setattr(waiting, "_MAX_ROWS", 1)
    rig = Rig({"type": "aggregate", "by": "k", "metrics": {"top": {"type": "top", "field": "x"}}})
    rig.feed({"k": [1], "x": [5]})
    rig.feed({"k": [1], "x": ["five"]})
    with pytest.raises(InputError, match="another kind"):
        rig.flush()


def test_a_task_pauses_until_its_call_returns():
    go = threading.Event()
    steps = Task(go.wait, threaded=True).steps()
    assert [len(next(steps)) for _ in range(3)] == [0, 0, 0]
    go.set()
    assert finished(steps) is True


def test_results_and_errors_come_in_the_order_of_the_calls():
    calls = [lambda n=n: n for n in range(50)]
    assert in_parallel(calls, threaded=True) == list(range(50))
    assert [task.result() for task in started_ahead(calls, threaded=True)] == list(range(50))
    with pytest.raises(KeyError):
        in_parallel([*calls, lambda: {}[1], lambda: 1 / 0], threaded=True)
