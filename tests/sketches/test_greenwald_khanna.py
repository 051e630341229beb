import numpy as np
import pytest

from streampipe.errors import ConfigError
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from tests.selection.streams import KINDS, assert_honest, fed, pieces, stream

N, EPSILON = 60_000, 0.005


def assert_within_epsilon(summary, values):
    for q in np.linspace(0, 1, 21).round(2).tolist():
        estimate = summary.quantile(q)
        assert_honest(estimate, values)
        assert estimate.rank_error <= EPSILON * N
    for value in [*values[::3000], values.min() - 1, values.max() + 1, values[7] + 0.5]:
        least, most = summary.rank(value)
        assert least <= (values <= value).sum() <= most <= least + 2 * EPSILON * N


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_and_ranks_are_within_epsilon(kind):
    values = stream(kind, N)
    summary = fed(GreenwaldKhanna(EPSILON), values)
    assert_within_epsilon(summary, values)
    assert len(summary) < 4096 + np.log2(EPSILON * N) / EPSILON


@pytest.mark.parametrize("kind", KINDS)
def test_merging_keeps_the_guarantee(kind):
    values, merged = stream(kind, N), GreenwaldKhanna(EPSILON / 2)
    for piece in pieces(values):
        merged.merge(fed(GreenwaldKhanna(EPSILON), piece))
    assert (merged.count, merged.epsilon) == (N, EPSILON)
    assert_within_epsilon(GreenwaldKhanna.from_bytes(merged.to_bytes()), values)


def test_a_tied_value_is_returned_as_itself():
    summary = fed(GreenwaldKhanna(), np.repeat([1000, 3000, 9000], [26, 11, 2]))
    assert summary.quantile(0.9).value == 3000


def test_the_rank_in_nothing_and_of_nothing():
    assert GreenwaldKhanna().rank(3) == (0, 0)
    with pytest.raises(ConfigError):
        GreenwaldKhanna().rank(float("nan"))
