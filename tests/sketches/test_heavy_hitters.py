import json
from collections import Counter
from dataclasses import asdict
from ipaddress import ip_address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import InputError
from streampipe.sketches import HeavyHitters, Hitter
from streampipe.sketches.heavy_hitters._answers import Ranking


def assert_bounds_hold(sketch, truth):
    assert sketch.total == pytest.approx(sum(truth.values()))
    assert sketch.error <= 2 * sketch.total / sketch.capacity
    listed = sketch.top(sketch.capacity)
    assert [hitter.value for hitter in listed] == sorted((h.value for h in listed), reverse=True)
    assert {key for key, weight in truth.items() if weight > sketch.error * 1.000001} <= {
        h.key for h in listed
    }
    for hitter in listed + [sketch.weight(key) for key in truth]:
        assert hitter.lower <= truth[hitter.key] <= hitter.upper
        assert hitter.lower <= hitter.value <= hitter.upper


@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 3, 16, 100]),
    st.integers(1, 5),
    st.sampled_from([int, str, lambda n: n / 2]),
    st.sampled_from([1, 0.1]),
    st.booleans(),
)
def test_bounds_hold_after_any_merge_and_round_trip(seed, capacity, parts, as_key, unit, in_order):
    random, merged, truth = np.random.default_rng(seed), HeavyHitters(capacity), Counter()
    for _ in range(parts):
        numbers = random.zipf(1.3, random.integers(0, 600)) % 500
        keys = [as_key(n) for n in (np.sort(numbers) if in_order else numbers).tolist()]
        weights = (random.integers(0, 1500, len(keys)) * unit).tolist()
        part = HeavyHitters(capacity)
        part.update(keys, weights)
        merged.merge(HeavyHitters.from_bytes(part.to_bytes()))
        for key, weight in zip(keys, weights, strict=True):
            truth[key] += weight
    assert_bounds_hold(merged, truth)


def test_it_is_exact_while_the_keys_fit():
    sketch = HeavyHitters(3)
    sketch.update([ip_address("10.0.0.9"), ip_address("::1"), None, ip_address("10.0.0.10")], 2)
    assert sketch.top() == [Hitter(key, 2, 2, 2) for key in ("10.0.0.10", "10.0.0.9", "::1")]
    assert (sketch.count, sketch.skipped, sketch.weight("::1").value) == (3, 1, 2)


def test_every_key_distinct():
    first, second = HeavyHitters(8), HeavyHitters(8)
    first.update(np.arange(1000))
    second.update(np.arange(1000, 2000))
    first.merge(second)
    copy = HeavyHitters.from_bytes(first.to_bytes())
    assert (copy.total, copy.error) == (2000, first.error)
    assert_bounds_hold(copy, dict.fromkeys(range(2000), 1))


def test_the_answer_does_not_depend_on_batches_or_on_a_round_trip():
    keys = np.random.default_rng(1).zipf(1.2, 20_000)
    whole, pieces = HeavyHitters(epsilon=0.02), HeavyHitters(epsilon=0.02)
    whole.update(keys)
    for piece in np.array_split(keys, 37):
        pieces.update(piece)
        pieces = HeavyHitters.from_bytes(pieces.to_bytes())
    assert whole.to_bytes() == pieces.to_bytes()
    assert 0 < whole.error <= 0.02 * 20_000


def test_merging_with_itself_doubles_it():
    sketch = HeavyHitters()
    sketch.update("a", 3)
    sketch.merge(sketch)
    assert sketch.top() == [Hitter("a", 6, 6, 6)]


@pytest.mark.parametrize(
    ("keys", "weights", "problem"),
    [
        ([1], [-1], "between 0"),
        ([1], [1, 2], "1 keys but 2"),
        (["a"], None, "another kind"),
        ([1, "a"], None, "mixes"),
    ],
)
def test_mistakes_are_named(keys, weights, problem):
    sketch = HeavyHitters()
    sketch.update(1)
    with pytest.raises(InputError, match=problem):
        sketch.update(keys, weights)


@pytest.mark.parametrize("k", [1, 10, 500])
def test_results_written_straight_as_json_equal_the_objects(k):
    random = np.random.default_rng(k)
    numbers = (random.zipf(1.3, 5000) % 3000).tolist()
    sketch = HeavyHitters(256)
    sketch.update([ip_address(n * 1234567 if n % 3 else 2**128 - 1 - n) for n in numbers], 10**9)
    text, _ = Ranking(sketch._store, k).json(np.array([0]))
    assert json.loads(text) == [asdict(hitter) for hitter in sketch.top(k)]
