from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.sampling.moments import Moments
from tests.selection.streams import fed, pieces

N = 20_000
ZIPF = np.random.default_rng(0).zipf(1.4, N)
STREAMS = {
    "zipf": ZIPF,
    "sorted": np.sort(ZIPF),
    "one rare pair": np.append(np.arange(N - 60), [0] * 60),
    "flood": np.where(np.arange(N) > N // 4, 7, ZIPF),
}
SUMS = {
    "F0": (lambda m: m.moment(0, 0.9), lambda f: len(f)),
    "F2": (lambda m: m.moment(2, 0.9), lambda f: (f**2).sum()),
    "F3": (lambda m: m.moment(3, 0.9), lambda f: (f**3).sum()),
    "entropy": (lambda m: m.entropy(0.9), lambda f: -(f / N * np.log2(f / N)).sum()),
    "any g": (lambda m: m.estimate(np.log1p, 0.9), lambda f: np.log1p(f).sum()),
}


def frequencies(keys):
    return np.unique(keys, return_counts=True)[1].astype(float)


@pytest.mark.parametrize("kind", STREAMS)
def test_it_is_unbiased_and_its_bounds_hold(kind):
    sketches = [fed(Moments(256, seed=seed), STREAMS[kind], seed) for seed in range(150)]
    for name, (ask, oracle) in SUMS.items():
        true, found = oracle(frequencies(STREAMS[kind])), [ask(sketch) for sketch in sketches]
        values = np.array([each.value for each in found])
        assert abs(values.mean() - true) <= 4 * values.std() / np.sqrt(len(values)), name
        assert np.mean([each.lower <= true <= each.upper for each in found]) >= 0.9, name


@pytest.mark.parametrize("name", SUMS)
def test_it_is_exact_while_every_record_is_sampled(name):
    ask, oracle = SUMS[name]
    found = ask(fed(Moments(N), ZIPF))
    assert found.lower == found.value == found.upper == pytest.approx(oracle(frequencies(ZIPF)))


def test_the_default_tells_a_flood_from_usual_traffic():
    usual, flood = (fed(Moments(), STREAMS[kind]).entropy() for kind in ("zipf", "flood"))
    assert flood.upper < usual.lower < usual.upper < usual.lower + 0.7


def test_keys_of_every_kind_and_missing_ones():
    for keys in (["a", "b", "a"], [1, 2.5, 1.0], [ip_address(a) for a in ("::1", "::2", "::1")]):
        sketch = Moments()
        sketch.update([*keys, None])
        assert (sketch.moment(2).value, sketch.count, sketch.skipped) == (5, 3, 1)


def test_no_keys_and_one_key():
    sketch = Moments(16)
    assert sketch.moment(2).value == sketch.entropy().value == 0
    sketch.update([3] * 10_000)
    assert sketch.entropy().lower == 0 <= sketch.entropy().value
    assert np.isfinite(sketch.moment(10).upper)
    with pytest.raises(ConfigError):
        sketch.moment(-1)


def test_splitting_saving_and_resuming_change_nothing():
    whole, resumed = Moments(64), Moments(64)
    whole.update(ZIPF)
    for piece in [ZIPF[:5], *pieces(ZIPF[5:])]:
        resumed = Moments.from_bytes(resumed.to_bytes())
        resumed.update(piece)
    assert resumed.to_bytes() == whole.to_bytes()
    with pytest.raises(InputError):
        Moments.from_bytes(whole.to_bytes()[:-1])


def test_version_1_still_loads_and_knows_its_keys():
    sketch = Moments.from_bytes(Path(__file__).with_name("moments.v1").read_bytes())
    sketch.update(["a", "c"])  # it holds a, b, a
    assert sketch.moment(2).value == 11
