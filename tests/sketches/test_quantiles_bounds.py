"""Every bound holds against a sorted copy of the stream, whatever the stream is."""

from bisect import bisect_left, bisect_right
from itertools import accumulate, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe.sketches.quantiles.sketch import Quantiles, report
from streampipe.sketches.ranks.convention import rank_of

QS = tuple(sorted({*(step / 40 for step in range(41)), 0.001, 0.99, 0.999}))


class Truth:
    """Python numbers compare exactly, even a huge integer with a float."""

    def __init__(self, pairs):
        pairs = sorted(pair for pair in pairs if pair[0] == pair[0] and pair[1])
        self.values = [value for value, _ in pairs]
        self.before = [0, *accumulate(weight for _, weight in pairs)]
        self.count = self.before[-1]

    def below(self, value):
        return self.before[bisect_left(self.values, value)]

    def up_to(self, value):
        return self.before[bisect_right(self.values, value)]

    def at(self, rank):
        return self.values[bisect_left(self.before, rank) - 1]


def assert_sound(sketch, pairs):
    truth = Truth(pairs)
    assert sketch.count == truth.count
    stored = sketch.to_bytes()
    assert max(sketch.nbytes, len(stored)) <= sketch.max_bytes
    restored = Quantiles.from_bytes(stored)
    assert (restored.to_bytes(), restored.nbytes) == (stored, sketch.nbytes)
    if not truth.count:
        return
    [answers] = report([sketch], QS)
    for answer in answers:
        rank, value = rank_of(answer["q"], truth.count), answer["value"]
        assert answer["lower"] <= truth.at(rank) <= answer["upper"]
        assert answer["lower"] <= value <= answer["upper"]
        assert max(rank - truth.up_to(value), truth.below(value) + 1 - rank) <= answer["rank_error"]
    for field in ("value", "lower", "upper"):
        assert all(first[field] <= second[field] for first, second in pairwise(answers))
    for value in [answer["value"] for answer in answers[::4]] + [truth.at(1), 0, 0.5, -np.inf]:
        for inclusive, weight in ((True, truth.up_to(value)), (False, truth.below(value))):
            found = sketch.rank(value, inclusive=inclusive)
            assert found.lower <= weight <= found.upper
            assert found.lower <= found.value <= found.upper
    buckets = sketch.histogram(7)
    assert sum(bucket.count for bucket in buckets) == truth.count
    before = truth.below(buckets[0].start)
    for bucket in buckets:
        assert bucket.lower <= truth.up_to(bucket.end) - before <= bucket.upper
        assert bucket.lower <= bucket.count <= bucket.upper
        before = truth.up_to(bucket.end)


EXTREMES = [np.inf, -np.inf, np.nan, 0.0, -0.0, 5e-324, -5e-324, 1.7e308, -1.7e308, 2.0**53]
INTEGERS = {
    "narrow": lambda rng, n: rng.integers(-300, 300, n).astype(np.int32),
    "tied": lambda rng, n: np.where(rng.random(n) < 0.6, 1500, rng.integers(0, 10**5, n)),
    "times": lambda rng, n: 1_790_000_000_000_000_000 + rng.integers(0, 20_000, n),
    "edge of floats": lambda rng, n: (2**53 + rng.integers(-200, 200, n)) * rng.choice([-1, 1]),
    "whole range": lambda rng, n: rng.integers(-(2**63), 2**63 - 1, n),
    "ends": lambda rng, n: rng.choice([-(2**63), -(2**63) + 1, 2**63 - 2, 2**63 - 1], n),
}
FLOATS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "single": lambda rng, n: rng.lognormal(size=n).astype(np.float32),
    "any bits": lambda rng, n: rng.integers(-(2**63), 2**63 - 1, n).view(np.float64),
    "subnormal": lambda rng, n: rng.integers(-400, 400, n) * 5e-324,
    "extremes": lambda rng, n: np.where(
        rng.random(n) < 0.3, rng.choice(EXTREMES, n), rng.random(n)
    ),
    "unsigned": lambda rng, n: rng.integers(2**64 - 10**6, 2**64 - 1, n, dtype=np.uint64),
}
SHAPES = INTEGERS | FLOATS


def steps(shapes):
    step = st.tuples(
        st.sampled_from(sorted(shapes)),
        st.sampled_from([0, 1, 3, 30, 300, 2000]),
        st.sampled_from(["as drawn", "sorted", "reversed"]),
        st.sampled_from([None, None, 4, 2**45]),
        st.sampled_from(["array", "pieces", "list", "merge"]),
    )
    return st.lists(step, min_size=1, max_size=6)


@settings(max_examples=400)
@given(
    st.one_of(steps(INTEGERS), steps(FLOATS), steps(SHAPES)),
    st.sampled_from([512, 1000, 4096, 16384]),
    st.sampled_from([(), (0.5,), (0, 1), (0.5, 0.9, 0.99)]),
    st.integers(0, 2**32),
)
def test_bounds_hold_after_any_updates_and_merges(history, max_bytes, targets, seed):
    rng = np.random.default_rng(seed)
    sketch, pairs = Quantiles(targets, max_bytes), []
    for shape, size, order, heaviest, way in history:
        values = SHAPES[shape](rng, size)
        if order != "as drawn":
            values = np.sort(values)[:: 1 if order == "sorted" else -1]
        weights = heaviest and rng.integers(0, heaviest, size)
        pairs += zip(values.tolist(), weights.tolist() if heaviest else [1] * size, strict=True)
        if way == "merge":
            other = Quantiles([0.25], int(rng.choice([512, 8192])))
            other.update(values, weights)
            sketch.merge(other)
        elif way == "pieces":
            for at in range(0, size, 11):
                sketch.update(values[at : at + 11], heaviest and weights[at : at + 11])
        else:
            sketch.update(values.tolist() if way == "list" else values, weights)
    assert_sound(sketch, pairs)


@given(st.lists(st.lists(st.floats() | st.integers(-(2**70), 2**70)), max_size=5))
def test_bounds_hold_for_lists_that_mix_integers_and_floats(lists):
    sketch = Quantiles(max_bytes=512)
    for values in lists:
        sketch.update(values)
    assert_sound(sketch, [(value, 1) for values in lists for value in values])


@pytest.mark.parametrize("shape", SHAPES)
def test_bounds_hold_over_several_chunks_and_a_merge_with_itself(shape):
    values = SHAPES[shape](np.random.default_rng(1), 140_000)
    sketch = Quantiles()
    sketch.update(values)
    sketch.merge(sketch)
    assert_sound(sketch, [(value, 2) for value in values.tolist()])
