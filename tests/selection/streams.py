"""Inputs and oracles shared by the tests of the estimators."""

import math
from fractions import Fraction

import numpy as np

from streampipe.selection import indexing_stream

_MAKERS = {
    "random": lambda n, rng: rng.lognormal(size=n),
    "sorted": lambda n, rng: np.sort(rng.normal(size=n)),
    "reversed": lambda n, rng: np.arange(n, 0, -1),
    "constant": lambda n, rng: np.full(n, 7),
    "tied": lambda n, rng: rng.choice([40, 52, 576, 1500], n, p=[0.3, 0.15, 0.1, 0.45]),
    "drifting": lambda n, rng: rng.normal(size=n) + np.linspace(0, 2, n),
    "zooming": lambda n, rng: np.arange(n, 0, -1) * (-1) ** np.arange(n),
    "nanoseconds": lambda n, rng: 1_700_000_000_000_000_000 + rng.permutation(n),
    "extreme": lambda n, rng: rng.choice([-np.inf, -1e308, -0.0, 0.0, 5e-324, 1e308, np.inf], n),
    "indexing": lambda n, rng: indexing_stream(rng.integers(0, 2, n // 2 + 1), n // 5)[:n],
}
KINDS = list(_MAKERS)


def stream(kind, n, seed=0):
    return _MAKERS[kind](n, np.random.default_rng(seed))


def shuffled(n, seed=0):
    """1 to n, so that each value is its own rank."""
    return np.random.default_rng(seed).permutation(n) + 1


def pieces(values, seed=0, count=9):
    cuts = np.random.default_rng(seed).integers(0, len(values) + 1, count)
    return np.split(values, np.sort(cuts))


def fed(estimator, values, seed=0):
    for piece in pieces(values, seed):
        estimator.update(piece)
    return estimator


def rank(q, n):
    return max(1, math.ceil(Fraction(str(q)) * n))


def truth(values, q):
    return np.sort(values)[rank(q, len(values)) - 1].item()


def rank_error(values, q, value):
    wanted = rank(q, len(values))
    return max(0, (values < value).sum() + 1 - wanted, wanted - (values <= value).sum())


def assert_honest(estimate, values):
    assert estimate.lower <= truth(values, estimate.q) <= estimate.upper
    if estimate.value is not None:
        assert estimate.lower <= estimate.value <= estimate.upper
        assert rank_error(values, estimate.q, estimate.value) <= estimate.rank_error
        assert type(estimate.value) is type(values[0].item())
