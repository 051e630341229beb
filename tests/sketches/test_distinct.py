import numpy as np
import pytest

from streampipe import InputError
from streampipe.sketches import Distinct, DistinctEstimate


def counted(keys, **options):
    sketch = Distinct(**options)
    sketch.update(keys)
    return sketch


@pytest.mark.parametrize("count", [0, 1, 100, 2048])
def test_it_is_exact_when_small(count):
    assert counted(np.tile(np.arange(count), 3)).estimate() == DistinctEstimate(count, count, count)


def test_equal_numbers_are_one_key_and_nan_is_none():
    sketch = counted([1, 2])
    sketch.update([1.0, 2.5, np.nan, -0.0, 0.0])
    assert (sketch.estimate().value, sketch.count, sketch.skipped) == (4, 6, 1)


@pytest.mark.parametrize("count", [130, 1000, 3000, 30_000])
def test_bounds_hold_as_often_as_stated(count):
    keys = np.tile(np.arange(count), 2)
    estimates = [counted(keys, precision=10, seed=seed).estimate(0.9) for seed in range(300)]
    assert np.mean([each.lower <= count <= each.upper for each in estimates]) >= 0.85
    assert np.mean([each.value for each in estimates]) == pytest.approx(count, rel=0.01)


@pytest.mark.parametrize(
    "sizes", [(10, 20), (2000, 2000), (10, 50_000), (50_000, 10), (9000, 9000)]
)
def test_a_merge_equals_one_sketch_of_everything(sizes):
    random = np.random.default_rng(0)
    first, second = ([f"host{n}" for n in random.integers(0, 60_000, size)] for size in sizes)
    merged = Distinct.from_bytes(counted(first).to_bytes())
    merged.merge(counted(second))
    assert merged.to_bytes() == counted(second + first).to_bytes()
    assert merged.estimate().lower <= len({*first, *second}) <= merged.estimate().upper


def test_different_precisions_do_not_merge():
    with pytest.raises(InputError, match="different precisions"):
        Distinct(10).merge(Distinct(12))
