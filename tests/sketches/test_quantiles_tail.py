"""Bounds are within 2% at every quantile, for values that span up to nine orders of magnitude."""

from pathlib import Path

import numpy as np
import pytest

from streampipe.sketches.quantiles.sketch import Quantiles, report
from streampipe.sketches.ranks.convention import rank_of

N = 200_000
_FAR = np.geomspace(1e-5, 0.01, 60).round(7)
QS = tuple(sorted({*_FAR.tolist(), *(1 - _FAR).tolist(), *(step / 200 for step in range(201))}))

DRAWS = {
    "pareto": lambda rng: np.minimum(1 + rng.pareto(0.7, N), 1e9),
    "log-uniform": lambda rng: 10 ** rng.uniform(-6, 3, N),
    "huge": lambda rng: 10 ** rng.uniform(290, 299, N),
    "single": lambda rng: rng.lognormal(sigma=2, size=N).astype(np.float32),
    "integers": lambda rng: (10 ** rng.uniform(0, 9, N)).astype(np.int64),
    "huge integers": lambda rng: (10 ** rng.uniform(9.9, 18.9, N)).astype(np.int64),
    "two modes": lambda rng: rng.lognormal(sigma=0.3, size=N) * rng.choice([1, 1e7], N),
}
ORDERS = {
    "random": lambda values: values,
    "sorted": np.sort,
    "reversed": lambda values: np.sort(values)[::-1],
    "zoom in": lambda values: values[np.argsort(-abs(values.argsort().argsort() - N // 2))],
}


def checked_bounds(sketch, values, weights=None):
    """The bounds at each of QS, once they have been found true."""
    order = np.argsort(values)
    through = np.cumsum(np.ones(len(values), int) if weights is None else weights[order])
    truth = values[order][np.searchsorted(through, [rank_of(q, sketch.count) for q in QS])]
    [answers] = report([sketch], QS)
    value, lower, upper = (
        np.array([each[field] for each in answers]) for field in ("value", "lower", "upper")
    )
    assert np.all((lower <= truth) & (truth <= upper) & (lower <= value) & (value <= upper))
    assert np.all(np.diff(value) >= 0)
    assert max(sketch.nbytes, len(sketch.to_bytes())) <= sketch.max_bytes
    return lower, upper


def widest(*arguments):
    lower, upper = checked_bounds(*arguments)
    return np.max(upper / lower) - 1


def fed(values, weights=None, pieces=20, **options):
    sketch = Quantiles(**options)
    for part in np.array_split(np.arange(len(values)), pieces):
        sketch.update(values[part], None if weights is None else weights[part])
    return sketch


@pytest.mark.parametrize("pieces", [1, 700])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("draw", DRAWS)
def test_bounds_are_within_2_percent_in_any_order(draw, order, pieces):
    values = ORDERS[order](DRAWS[draw](np.random.default_rng(0)))
    assert widest(fed(values, pieces=pieces), values) < 0.02


def test_bounds_are_within_1_percent_over_a_usual_range():
    values = np.random.default_rng(0).lognormal(size=N)
    assert widest(fed(values), values) < 0.01


@pytest.mark.parametrize("as_tree", [False, True])
@pytest.mark.parametrize("draw", ["pareto", "integers"])
def test_bounds_are_within_2_percent_after_1000_merges(draw, as_tree):
    rng = np.random.default_rng(0)
    values = np.concatenate([DRAWS[draw](rng) for _ in range(8)])
    cuts = np.sort(rng.integers(0, len(values), 1000))
    parts = [fed(part, pieces=1) for part in np.split(values, cuts)]
    while len(parts) > 1:
        first = Quantiles.from_bytes(parts.pop(0).to_bytes())
        first.merge(parts.pop(0))
        parts.insert(len(parts) if as_tree else 0, first)
    assert widest(parts[0], values) < 0.02


@pytest.mark.parametrize("targets", [(0.5,), np.arange(128) / 128])
@pytest.mark.parametrize("heaviest", [1000, 2**45])
def test_bounds_are_within_2_percent_whatever_the_weights(heaviest, targets):
    rng = np.random.default_rng(0)
    values, weights = DRAWS["log-uniform"](rng), rng.integers(0, heaviest, N)
    assert widest(fed(values, weights, targets=targets), values, weights) < 0.02


def test_bounds_stay_within_2_percent_when_integers_turn_to_floats():
    rng = np.random.default_rng(0)
    whole, real = DRAWS["integers"](rng), DRAWS["pareto"](rng)
    sketch = fed(whole)
    sketch.update(real)
    assert widest(sketch, np.concatenate([whole, real])) < 0.02


def test_zeros_and_negatives_are_bounded_as_closely():
    rng = np.random.default_rng(0)
    values = rng.lognormal(size=N) * rng.choice([-1, 0, 1], N)
    lower, upper = checked_bounds(fed(values), values)
    assert np.all(upper - lower <= 0.02 * np.minimum(abs(lower), abs(upper)))


@pytest.mark.parametrize(("orders", "max_bytes"), [(600, 16384), (9, 512), (9, 2048)])
def test_wider_ranges_and_small_budgets_keep_true_bounds(orders, max_bytes):
    values = 10 ** np.random.default_rng(0).uniform(-orders / 2, orders / 2, N)
    assert 0.02 < widest(fed(values, max_bytes=max_bytes), values) < 100


@pytest.mark.parametrize("old_takes_new", [False, True])
@pytest.mark.parametrize("count", [10, 5000, N])
def test_a_sketch_of_format_1_merges_with_true_bounds(count, old_takes_new):
    old = Quantiles.from_bytes((Path(__file__).parent / "quantiles_floats.v1").read_bytes())
    values = 100 * np.random.default_rng(0).lognormal(size=count)
    new = fed(values)
    whole, other = (old, new) if old_takes_new else (new, old)
    whole.merge(other)
    values = np.concatenate([values, np.arange(5000) * 0.1, [-0.1] * 3, [0.2] * 4])
    checked_bounds(Quantiles.from_bytes(whole.to_bytes()), values)


def test_an_exact_sketch_stores_no_grid():
    lengths = np.random.default_rng(0).integers(60, 1515, 40_000)
    assert len(fed(lengths, pieces=1).to_bytes()) < 2 * 1455 + 100
