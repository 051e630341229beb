import math
from collections import Counter

import numpy as np
import pytest

from streampipe.sketches.sampling.reservoir import Reservoir
from tests.selection.streams import fed, rank_error, stream, truth

pytestmark = pytest.mark.parametrize("scheme", ["replace", "priority"])


def assert_uniform(tallies):
    expected, freedom = np.mean(tallies), len(tallies) - 1
    statistic = ((np.array(tallies) - expected) ** 2 / expected).sum()
    assert statistic < freedom + 4 * math.sqrt(2 * freedom)


def sampled(values, size, scheme, seed):
    reservoir = Reservoir(size, scheme=scheme, seed=seed)
    reservoir.update(values)
    return reservoir


def test_every_subset_is_as_likely(scheme):
    seen = Counter(tuple(sampled(range(7), 3, scheme, seed).sample) for seed in range(3500))
    assert len(seen) == math.comb(7, 3)
    assert_uniform(list(seen.values()))


def test_every_subset_is_as_likely_after_a_merge_with_the_same_seed(scheme):
    seen = Counter()
    for seed in range(2100):
        merged = sampled([0, 1, 2, 3], 2, scheme, seed)
        merged.merge(sampled([4, 5], 3, scheme, seed))
        merged.update(6)
        seen[tuple(Reservoir.from_bytes(merged.to_bytes()).sample)] += 1
    assert len(seen) == math.comb(7, 2)
    assert_uniform(list(seen.values()))


def test_every_stretch_of_a_long_stream_is_as_likely(scheme):
    values = np.arange(100_000.0)
    samples = [fed(Reservoir(1000, scheme=scheme, seed=seed), values).sample for seed in range(20)]
    assert all(len(set(sample)) == 1000 for sample in samples)
    assert_uniform(np.bincount((np.concatenate(samples) // 1000).astype(int), minlength=100))


@pytest.mark.parametrize("kind", ["sorted", "tied"])
def test_bounds_hold_as_often_as_stated(scheme, kind):
    values, q, misses = stream(kind, 5000), 0.45, np.zeros(3)
    true = truth(values, q)
    for seed in range(200):
        reservoir = sampled(values, 200, scheme, seed)
        found = reservoir.quantile(q, confidence=0.9)
        least, most = reservoir.rank(true, confidence=0.9)
        misses += [
            not found.lower <= true <= found.upper,
            rank_error(values, q, found.value) > found.rank_error,
            not least <= (values <= true).sum() <= most,
        ]
        assert most - least < 0.18 * len(values)
    assert misses.max() <= 20


def test_the_sample_sizes_deliver_their_epsilon(scheme):
    assert Reservoir.size_for_median(0.1, 0.05) == 4427
    size, values = Reservoir.size_for_rank(0.05, 0.05), np.arange(1, 20_001)
    medians = [sampled(values, size, scheme, seed).quantile(0.5).value for seed in range(100)]
    assert size == 738
    assert sum(abs(median - 10_000) > 1000 for median in medians) <= 5


def test_a_stream_that_fits_is_exact(scheme):
    reservoir = sampled([5, 1, 3], 3, scheme, 0)
    found = reservoir.quantile(0.5)
    assert (found.value, found.lower, found.upper, found.rank_error) == (3, 3, 3, 0)
    assert reservoir.rank(4) == (2, 2)
