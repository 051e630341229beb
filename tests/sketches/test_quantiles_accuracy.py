"""How sharp the answers are, on streams a fiftieth of the length of the benchmark's."""

import numpy as np
import pytest

from benchmarks.quantiles_scoring import OTHERS, TARGETS, audit, rank_errors
from benchmarks.quantiles_streams import CHANGING, CLUSTERED, HOSTILE, SMOOTH, lognormal
from streampipe.sketches.quantiles.sketch import Quantiles

N = 200_000


def fed(values, piece, weights=None):
    sketch = Quantiles()
    for at in range(0, len(values), piece):
        sketch.update(
            values[at : at + piece], None if weights is None else weights[at : at + piece]
        )
        assert sketch.nbytes <= 16384
    return sketch


def mean_error(sketch, ordered, qs=TARGETS):
    return rank_errors(ordered, qs, [sketch.quantile(q).value for q in qs]).mean()


@pytest.mark.parametrize("piece", [20, 10_000, N])
@pytest.mark.parametrize(
    ("name", "error", "bound"),
    [(name, 8, N / 2000) for name in SMOOTH | CLUSTERED]
    + [(name, 20, N / 100) for name in CHANGING]
    + [(name, N / 200, N / 100) for name in HOSTILE],
)
def test_errors_and_bounds_are_small(name, error, bound, piece):
    values = (SMOOTH | CLUSTERED | CHANGING | HOSTILE)[name](np.random.default_rng(0), N)
    sketch, ordered = fed(values, piece), np.sort(values)
    found = audit(sketch, ordered)
    assert found["untrue"] == 0
    assert found["bound"] <= bound
    assert found["bound anywhere"] <= N / 100
    assert mean_error(sketch, ordered) <= error


def test_targets_are_sharper_than_other_quantiles():
    values = lognormal(np.random.default_rng(0), 10 * N)
    sketch, ordered = fed(values, 10_000), np.sort(values)
    assert 2 * mean_error(sketch, ordered) < mean_error(sketch, ordered, OTHERS) < 40


def test_weights_keep_the_focus():
    values = lognormal(np.random.default_rng(0), N)
    sketch = fed(values, 1000, np.full(N, 1000))
    assert max(sketch.quantile(q).rank_error for q in TARGETS) <= 1000 * N / 2000


@pytest.mark.parametrize("order", [np.asarray, np.sort])
@pytest.mark.parametrize("as_tree", [False, True])
def test_a_merge_of_64_parts_stays_sharp(order, as_tree):
    values = order(lognormal(np.random.default_rng(0), 64 * 10_000))
    parts = [fed(part, 1000) for part in np.split(values, 64)]
    while len(parts) > 1:
        first = parts.pop(0)
        first.merge(parts.pop(0))
        parts.insert(len(parts) if as_tree else 0, first)
    ordered = np.sort(values)
    found = audit(parts[0], ordered)
    assert found["untrue"] == 0
    assert found["bound anywhere"] <= len(values) / 100
    assert mean_error(parts[0], ordered) <= 20
