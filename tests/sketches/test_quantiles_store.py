"""A store's sketches are those that single `Quantiles` would be."""

import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson
import pytest

from streampipe.errors import InputError
from streampipe.sketches.quantiles._store import Store
from streampipe.sketches.quantiles.sketch import Quantiles, report
from streampipe.sketches.ranks.convention import rank_of

QS = (0.9, 0.2, 0.0, 1e-07, 1 / 3, 1e-5 / 3, 5e-324, 1.0)
BUDGET = 4096
DRAWS = {
    "lengths": lambda rng, n: rng.integers(60, 1515, n),
    "widening": lambda rng, n: rng.integers(0, 2 ** np.linspace(2, 40, n).astype(int)),
    "signed": lambda rng, n: rng.integers(-(2**31), 2**31, n).astype(np.int32),
    "whole range": lambda rng, n: rng.integers(-(2**63), 2**63, n),
    "floats": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-20, 20, n),
    "thousandths": lambda rng, n: rng.normal(0, 1000, n).round(3),
    "more decimals": lambda rng, n: rng.integers(-2000, 2000, n) / 10.0 ** (np.arange(n) // 40 % 9),
    "edge of 32 bits": lambda rng, n: (2**31 + rng.integers(-300, 2, n)) / rng.choice([1e3, -1e6]),
    "zeros and ties": lambda rng, n: rng.choice([0, 0.25, 0.25, 0.2500001, 9e9], n),
}


def store_of(runs):
    store = Store(QS, BUDGET)
    store.grow(len(runs))
    starts = np.cumsum([0, *map(len, runs)])
    store.update(np.arange(len(runs)), starts, np.concatenate(runs), None)
    return store


def answers(store):
    return store.report(np.arange(len(store)), QS).dicts()


def feed(store, singles, rng, draw, weighted):
    starts = np.cumsum([0, *rng.choice([0, 1, 5, 50, 700, 5000], 12)])
    ids, values = rng.integers(0, len(singles) - 1, 12), DRAWS[draw](rng, starts[-1])
    weights = rng.integers(0, 5, len(values)) if weighted else None
    store.update(ids, starts, values, weights)
    for owner, run in zip(ids, map(slice, starts, starts[1:]), strict=True):
        singles[owner].update(values[run], weights[run] if weighted else None)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("draw", DRAWS)
def test_updates_merges_and_restores_equal_single_calls(draw, weighted):
    rng = np.random.default_rng(0)
    whole, singles = Store(QS, BUDGET), [Quantiles(QS, BUDGET) for _ in range(20)]
    whole.grow(20)
    for turn in range(6):
        part, theirs = Store(QS, BUDGET), [Quantiles(QS, BUDGET) for _ in range(10)]
        part.grow(10)
        feed(part, theirs, rng, "floats" if turn == 4 else draw, weighted and turn % 2)
        mapping, before = rng.integers(0, 19, 10), part.dump()
        whole.merge(part, mapping)
        assert part.dump() == before
        for owner, sketch in zip(mapping, theirs, strict=True):
            singles[owner].merge(sketch)
        whole = Store.load(QS, BUDGET, whole.dump())
        feed(whole, singles, rng, draw, weighted)
        assert answers(whole) == report(singles, QS)


@pytest.mark.parametrize("draw", DRAWS)
def test_a_few_values_give_numpys_answers(draw):
    rng = np.random.default_rng(0)
    runs = [DRAWS[draw](rng, count) for count in range(1, 400)]
    store = store_of([values[:9] for values in runs])  # so that the buffers must change form
    store.merge(store_of([values[9:] for values in runs]), np.arange(len(runs)))
    for values, found in zip(runs, answers(store), strict=True):
        ranks = np.array([rank_of(q, len(values)) for q in QS])
        assert [each["value"] for each in found] == np.sort(values)[ranks - 1].tolist()


def test_the_json_is_that_of_the_dicts():
    rng = np.random.default_rng(0)
    sizes = (0, 1, 200, 20_000)
    store = store_of([DRAWS["whole range"](rng, n) for n in sizes])
    store.grow(8)
    store.merge(store_of([DRAWS["floats"](rng, n) for n in sizes]), np.arange(4, 8))
    found = store.report(np.array([7, 0, 5, 3, 6, 1, 2, 4]), QS)
    text, ends = found.json()
    rows = [text[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    assert rows == list(map(orjson.dumps, found.dicts()))
    assert all(json.loads(rows[at])[0]["rank_error"] > 0 for at in (0, 3))
    assert store_of([[1.0, np.inf]]).report(np.array([0]), QS).json() is None


@pytest.mark.parametrize(
    ("draw", "most"), [("lengths", 300), ("thousandths", 520), ("floats", 970)]
)
def test_a_key_of_100_values_takes_little_memory(draw, most):
    runs = np.split(DRAWS[draw](np.random.default_rng(0), 100_000), 1000)
    store_of(runs)
    tracemalloc.start()
    store = store_of(runs)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(store.dump()) <= held <= most * 1000


@pytest.mark.parametrize(("ids", "starts"), [([1], [0, 1]), ([-1], [0, 1]), ([0], [0, 3])])
def test_a_run_out_of_range_is_refused(ids, starts):
    with pytest.raises(IndexError):
        store_of([[1]]).update(np.array(ids), np.array(starts), np.ones(2), None)


@pytest.mark.parametrize("mapping", [[0], [0, 0, 0], [0, 1], [-1, 0]])
def test_a_mapping_that_does_not_fit_is_refused(mapping):
    with pytest.raises((IndexError, ValueError)):
        store_of([[1]]).merge(store_of([[1], [2]]), np.array(mapping))


def test_records_that_are_cut_short_are_refused():
    records = store_of([np.arange(3000) ** 2]).dump()
    for length in range(1, len(records)):
        with pytest.raises(InputError, match="damaged"):
            Store.load(QS, BUDGET, records[:length])


def test_threads_may_merge_stores_across_each_other():
    stores = [store_of([np.arange(1, 2001)] * 20) for _ in range(2)]

    def work(turn):
        stores[turn % 2].merge(stores[1 - turn % 2], np.arange(20))
        return {row[1]["value"] for row in answers(stores[turn % 2])}

    with ThreadPoolExecutor(4) as pool:
        found = set().union(*pool.map(work, range(30)))
    assert all(392 <= value <= 408 for value in found)
