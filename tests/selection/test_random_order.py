import math

import numpy as np
import pytest

from streampipe.selection import (
    PRINTED,
    EquiDepthHistogram,
    MunroPaterson,
    RandomOrderSelection,
    StaggeredSelection,
    TailSelection,
    histogram_error,
    reordered,
)
from tests.selection.streams import KINDS, assert_honest, fed, rank, shuffled, stream, truth

N = 400_000
SEEDS = range(8)


@pytest.fixture(scope="module")
def orders():
    return [shuffled(N, seed) for seed in SEEDS]


def mean_error(make, q, orders):
    return np.mean([abs(fed(make(q, N), values).guess - rank(q, N)) for values in orders])


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_the_error_is_about_root_n_and_correcting_lowers_it(q, orders):
    plain = mean_error(lambda *a: RandomOrderSelection(*a, self_correcting=False), q, orders)
    assert mean_error(RandomOrderSelection, q, orders) < plain < 2 * math.sqrt(N)


def test_the_printed_constants_stop_in_the_first_phase(orders):
    selection = fed(RandomOrderSelection(0.5, N, constants=PRINTED), orders[0])
    assert PRINTED.accept == pytest.approx(250)
    assert (selection.progress.phase, selection.progress.stage) == (1, "done")


def test_progress_shows_the_bracket_closing(orders):
    selection, seen = RandomOrderSelection(0.5, N), {}
    for batch in np.split(orders[0], 4000):
        seen[selection.progress.phase, selection.progress.stage] = selection.progress
        selection.update(batch)
    assert list(seen)[:4] == [(1, "sample"), (1, "estimate"), (2, "sample"), (2, "estimate")]
    first, second = seen[1, "estimate"], seen[2, "estimate"]
    assert (first.low, first.high, first.gap) == (None, None, N)
    assert second.gap == pytest.approx(0.75 * (second.high - second.low), rel=0.15)
    assert abs(second.low - N / 2) < N / 20


def test_a_heavily_tied_quantile_is_exact_and_certain():
    estimate = fed(RandomOrderSelection(0.9, N), stream("tied", N)).estimate()
    assert (estimate.value, estimate.lower, estimate.upper) == (1500, 1500, 1500)


@pytest.mark.parametrize("kind", ["sorted", "reversed", "drifting", "zooming", "indexing"])
def test_an_order_that_is_not_random_is_reported(kind):
    values = stream(kind, 100_000)
    selection = fed(RandomOrderSelection(0.5, len(values)), values)
    mixed = np.random.default_rng(0).permutation(values)
    at_random = fed(RandomOrderSelection(0.5, len(values)), mixed)
    assert at_random.order_looks_random
    assert not selection.order_looks_random
    assert not fed(RandomOrderSelection(0.5, len(values), t=500), values).order_looks_random
    assert_honest(selection.estimate(), values)
    assert at_random.estimate().rank_error < len(values) / 50


@pytest.mark.parametrize("strategy", ["random", "lowest", "highest", "nearest"])
def test_a_bounded_adversary_costs_about_t(strategy, orders):
    t, target = 500, N / 2 if strategy == "nearest" else None
    selection = RandomOrderSelection(0.5, N, t=t)
    selection.update(reordered(orders[0], t, strategy, target=target))
    assert abs(selection.guess - N / 2) < 2 * (math.sqrt(N) + t)
    assert selection.order_looks_random


@pytest.mark.parametrize("q", [0.001, 0.01, 0.99, 0.999])
def test_the_tail_error_is_about_root_k(q, orders):
    assert mean_error(TailSelection, q, orders) < 3 * math.sqrt(min(q, 1 - q) * N)


@pytest.mark.parametrize("q", [0, 0.0005, 0.9995, 1])
def test_the_outermost_ranks_are_exact(q, orders):
    estimate = fed(TailSelection(q, N), orders[0]).estimate()
    assert estimate.lower == estimate.value == estimate.upper == rank(q, N)


def test_a_tied_tail():
    assert fed(TailSelection(0.99, N), stream("tied", N)).estimate().value == 1500


def test_unknown_length_keeps_few_instances_and_stays_close(orders):
    selection, errors = StaggeredSelection([0.5, 0.999]), []
    for batch in np.split(orders[0], 100):
        selection.update(batch)
        assert 1 <= selection.alive <= 5
        assert selection.order_looks_random
        seen = orders[0][: selection.count]
        errors.append(abs((seen <= selection.guess(0.5)).sum() - len(seen) / 2) / len(seen) ** 0.5)
    assert np.mean(errors) < 1.5
    assert abs(selection.guess(0.999) - 0.999 * N) < 150


def test_unknown_length_is_overruled_under_drift():
    values = stream("drifting", 100_000)
    selection = fed(StaggeredSelection([0.5], epsilon=0.005), values)
    assert not selection.order_looks_random
    assert selection.quantile(0.5).rank_error <= 500


def test_histogram_error_by_hand():
    values = np.arange(1, 101)
    assert histogram_error([25, 50, 75], values) == 0
    assert histogram_error([28, 50, 71], values) == pytest.approx(math.sqrt(25 / 3) / 100)
    assert histogram_error([1], [1] * 9 + [2]) == 0


def test_histograms_ascend_and_improve_with_length():
    errors = []
    for n in (4000, N):
        values = shuffled(n)
        edges = [edge.value for edge in fed(EquiDepthHistogram(10, n), values).boundaries()]
        assert edges == sorted(edges)
        errors.append(histogram_error(edges, values))
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("q", [0, 0.01, 0.5, 0.9, 1])
def test_munro_paterson_is_exact_in_root_n_space(q, orders):
    space = MunroPaterson.space_for(N, q)
    assert space < 5 * math.sqrt(N)
    for values in orders[:3]:
        assert fed(MunroPaterson(q, space), values).estimate().value == rank(q, N)


@pytest.mark.parametrize("kind", KINDS)
def test_munro_paterson_is_right_or_says_that_it_failed(kind):
    values = stream(kind, 50_000)
    selection = fed(MunroPaterson(0.5, 1000), values)
    assert selection.estimate().value == (None if selection.failed else truth(values, 0.5))
    assert selection.failed == (kind in ("sorted", "reversed", "drifting", "indexing"))
