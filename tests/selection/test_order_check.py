import numpy as np
import pytest

from streampipe.selection import OrderCheck, reordered
from tests.selection.streams import fed, stream

N = 50_000
NOISE = np.random.default_rng(0).normal(size=N)


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        (stream("random", N), "random"),
        (stream("tied", N), "random"),
        (stream("sorted", N), "sorted"),
        (stream("reversed", 40), "sorted"),
        (np.sort(stream("tied", N)), "sorted"),
        (reordered(np.arange(N), 100), "sorted"),
        (NOISE + np.linspace(0, 0.7, N), "drifting"),
        (NOISE * np.linspace(1, 3, N), "drifting"),
        (NOISE + np.sin(np.linspace(0, 4 * np.pi, N)), "drifting"),
        (np.repeat(NOISE[: N // 2], 2), "bursty"),
        (stream("constant", N), "constant"),
        (NOISE[:31], "unknown"),
    ],
)
def test_verdicts(values, verdict):
    assert fed(OrderCheck(), values).report().verdict == verdict


def test_the_trend_has_a_sign():
    assert fed(OrderCheck(), stream("reversed", N)).report().trend == pytest.approx(-1)


@pytest.mark.parametrize("n", [40, 300, 6000])
@pytest.mark.parametrize("rare", [None, 0.3, 0.02])
def test_false_alarms_are_as_rare_as_stated(n, rare):
    rng, alarms = np.random.default_rng(n), 0
    for seed in range(100):
        check = OrderCheck(1024, significance=0.02, seed=seed)
        check.update(rng.random(n) < rare if rare else rng.random(n))
        alarms += check.report().verdict not in ("random", "constant")
    assert alarms <= 7
