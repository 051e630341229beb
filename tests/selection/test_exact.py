import numpy as np
import pytest

from streampipe.errors import ConfigError, InputError
from streampipe.selection import ByGreenwaldKhanna, ByRandomOrder, BySampling, exact_quantiles
from tests.selection.streams import KINDS, pieces, shuffled, stream, truth

QS = [0, 0.07, 0.5, 0.5, 0.999, 1]
N = 30_000
METHODS = [
    BySampling(),
    BySampling(memory=8000),
    BySampling(memory=64, few_comparisons=True),
    BySampling(memory=2000, confidence=0.01),
    ByGreenwaldKhanna(1),
    ByGreenwaldKhanna(2),
    ByGreenwaldKhanna(4),
    ByRandomOrder(memory=64),
    ByRandomOrder(length=N),
    ByRandomOrder(length=77),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("kind", KINDS)
def test_equals_numpy(method, kind):
    values = stream(kind, N)
    found = exact_quantiles(lambda: pieces(values), QS, method)
    assert found.values == [truth(values, q) for q in QS]
    assert {type(value) for value in found.values} == {type(values[0].item())}
    assert found.passes <= getattr(method, "passes", 30)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_empty_single_missing_and_mixed(method):
    assert exact_quantiles([], [0.5], method).values == [None]
    found = exact_quantiles([np.nan, 4], [0.9], method)
    assert (found.values, found.count, found.skipped) == ([4], 1, 1)
    parts = [shuffled(9000), shuffled(9000) + 0.5, shuffled(9000)]
    expected = [truth(np.concatenate(parts), q) for q in QS]
    assert exact_quantiles(lambda: parts, QS, method).values == expected


@pytest.mark.parametrize("kind", ["random", "sorted", "zooming"])
def test_sampling_shares_two_passes_in_any_order(kind):
    values, reads = stream(kind, 300_000), []
    found = exact_quantiles(
        lambda: reads.append(1) or [values], [0.1, 0.5, 0.99], BySampling(memory=80_000)
    )
    assert found.passes == len(reads) == 2


def test_sampling_tries_again_after_a_miss():
    values = shuffled(20_000)
    runs = [
        exact_quantiles(values, [0.5], BySampling(8000, confidence=0.001, seed=seed))
        for seed in range(30)
    ]
    assert {run.values[0] for run in runs} == {10_000}
    assert min(run.passes for run in runs) == 2 < max(run.passes for run in runs)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.95])
def test_the_coin_saves_a_quarter_of_the_comparisons(q):
    values = shuffled(300_000)
    for few, each in ((False, 2), (True, 1.5)):
        found = exact_quantiles(values, [q], BySampling(2**18, few_comparisons=few))
        assert found.comparisons / len(values) == pytest.approx(each, abs=0.02)


def test_random_order_needs_few_passes_in_small_memory():
    found = exact_quantiles(shuffled(10**6), [0.5], ByRandomOrder(10**6, memory=256))
    assert found.values == [500_000]
    assert found.passes <= 5


@pytest.mark.parametrize("change", [lambda v: v[:-1], lambda v: v + (v == 5), lambda v: -v])
def test_a_source_that_changes_is_an_error(change):
    versions = iter([shuffled(5000), change(shuffled(5000))])
    with pytest.raises(InputError, match="changed between passes"):
        exact_quantiles(lambda: [next(versions)], [0.5], BySampling(memory=400))


def test_an_iterator_is_refused():
    with pytest.raises(ConfigError, match="cannot be replayed"):
        exact_quantiles(iter([1, 2]), [0.5])
