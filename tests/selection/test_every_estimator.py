"""What all the one-pass estimators promise alike."""

import copy
import json
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe import envelope
from streampipe.errors import ConfigError, InputError
from streampipe.selection import (
    PRINTED,
    Constants,
    EquiDepthHistogram,
    MunroPaterson,
    OrderCheck,
    RandomOrderSelection,
    StaggeredSelection,
    TailSelection,
)
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling.reservoir import Reservoir
from tests.selection.streams import KINDS, assert_honest, fed, pieces, stream

MANY_PHASES = Constants(epsilon=0.9, window=2, share=0.1, accept=0, stop=0)
STORED = Path(__file__).with_name("stored")

CERTAIN = {
    "figure_1": lambda q, n: RandomOrderSelection(q, n),
    "many_phases": lambda q, n: RandomOrderSelection(q, n, constants=MANY_PHASES),
    "printed": lambda q, n: RandomOrderSelection(q, n, constants=PRINTED, self_correcting=False),
    "too_short": lambda q, n: RandomOrderSelection(q, n // 3 + 1, t=5),
    "too_long": lambda q, n: RandomOrderSelection(q, n * 9),
    "tail": lambda q, n: TailSelection(q, n),
    "staggered": lambda q, n: StaggeredSelection([q], epsilon=0.02, constants=MANY_PHASES),
    "histogram": lambda q, n: EquiDepthHistogram(3, n),
    "munro_paterson": lambda q, n: MunroPaterson(q, 300),
    "least_space": lambda q, n: MunroPaterson(q, 2 if n < 1000 else 64),
    "greenwald_khanna": lambda q, n: GreenwaldKhanna(0.02),
}
EVERY = CERTAIN | {
    "replace": lambda q, n: Reservoir(100),
    "priority": lambda q, n: Reservoir(100, scheme="priority"),
    "order_check": lambda q, n: OrderCheck(100),
}


def answer(estimator, q):
    if isinstance(estimator, OrderCheck):
        return estimator.report()
    if isinstance(estimator, EquiDepthHistogram):
        return estimator.boundaries()[0]
    return estimator.quantile(q) if hasattr(estimator, "quantile") else estimator.estimate()


@pytest.mark.parametrize("name", CERTAIN)
@pytest.mark.parametrize("kind", KINDS)
def test_bounds_hold_in_any_order_at_any_moment(name, kind):
    values = stream(kind, 20_000)
    for q in (0, 0.03, 0.5, 0.97, 0.999, 1):
        estimator = CERTAIN[name](q, len(values))
        for piece in pieces(values, count=2):
            estimator.update(piece)
            assert_honest(answer(estimator, q), values[: estimator.count])


@pytest.mark.parametrize("name", CERTAIN)
@settings(max_examples=25)
@given(
    st.lists(st.integers(-5, 5) | st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=300),
    st.sampled_from([0, 0.07, 0.5, 0.9, 1]),
)
def test_bounds_hold_on_short_streams(name, values, q):
    values = np.array(values)
    estimator = fed(CERTAIN[name](q, len(values)), values)
    assert_honest(answer(type(estimator).from_bytes(estimator.to_bytes()), q), values)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("kind", ["random", "tied", "sorted", "extreme"])
def test_splitting_saving_and_resuming_change_nothing(name, kind):
    values = stream(kind, 30_000)
    whole, resumed = EVERY[name](0.9, len(values)), EVERY[name](0.9, len(values))
    whole.update(values)
    for piece in [values[:1], values[1:40], *pieces(values[40:], count=12)]:
        resumed = type(resumed).from_bytes(resumed.to_bytes())
        resumed.update(piece)
    assert answer(resumed, 0.9) == answer(whole, 0.9) == answer(copy.deepcopy(whole), 0.9)
    if kind != "extreme":  # either of 0.0 and -0.0 may stand for both
        assert resumed.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("name", [*CERTAIN, "replace", "priority"])
def test_empty_then_one_value_then_missing_ones(name):
    estimator = EVERY[name](0.5, 3)
    empty = answer(estimator, 0.5)
    assert (empty.value, empty.lower, empty.upper) == (None, None, None)
    estimator.update([])
    estimator.update(5)
    estimator.update([None, float("nan")])
    estimator.update(np.ma.masked_array([9], [True]))
    one = answer(estimator, 0.5)
    assert (one.value, one.lower, one.upper, one.rank_error) == (5, 5, 5, 0)
    assert (estimator.count, estimator.skipped, type(one.value)) == (1, 3, int)


@pytest.mark.parametrize("name", CERTAIN)
def test_floats_may_follow_integers(name):
    rng = np.random.default_rng(0)
    parts = [rng.integers(0, 999, 9000), rng.uniform(0, 999, 9000), rng.integers(0, 999, 9000)]
    estimator = CERTAIN[name](0.5, 27_000)
    for part in parts:
        estimator.update(part)
        estimator = type(estimator).from_bytes(estimator.to_bytes())
    assert_honest(answer(estimator, 0.5), np.concatenate(parts))


@pytest.mark.parametrize("values", [["a"], [2**64], np.array([2**63], np.uint64), [1j]])
def test_what_is_not_a_number_is_refused(values):
    with pytest.raises(InputError):
        GreenwaldKhanna().update(values)


@pytest.mark.parametrize(
    "make",
    [
        lambda: RandomOrderSelection(99, 10),
        lambda: RandomOrderSelection(0.5, 0),
        lambda: RandomOrderSelection(0.5, 10.5),
        lambda: TailSelection(0.5, 10, t=-1),
        lambda: MunroPaterson(0.5, 1),
        lambda: GreenwaldKhanna(0),
        lambda: Reservoir(10, scheme="heap"),
        lambda: Constants(2, 2, 0.1, 0, 0),
        lambda: EquiDepthHistogram(1, 10),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(ConfigError):
        make()


def stored_stream():
    return np.arange(6000) * 7919 % 6007


@pytest.mark.parametrize("path", sorted(STORED.glob("*.v1")), ids=lambda path: path.stem)
def test_version_1_still_loads_and_continues(path):
    values = stored_stream()
    estimator = type(EVERY[path.stem](0.9, 1)).from_bytes(path.read_bytes())
    assert estimator.count == 5000
    estimator.update(values[5000:])
    if path.stem == "order_check":
        assert estimator.report().verdict == "bursty"
    else:
        assert_honest(answer(estimator, 0.9), values)


def leaves(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from leaves(node[key])


@pytest.mark.parametrize("name", sorted(path.stem for path in STORED.glob("*.v1")))
def test_altered_state_with_a_good_checksum_is_refused_or_harmless(name):
    data = (STORED / f"{name}.v1").read_bytes()
    kind, tag = type(EVERY[name](0.9, 1)), data[4:8]
    payload = envelope.unseal(data, tag, 1, name)[1]
    end = 4 + struct.unpack_from("<I", payload)[0]
    outline, refused = json.loads(payload[4:end]), 0
    for node, key in list(leaves(outline))[:70]:
        original = node[key]
        for node[key] in (-1, 0, 2**63, 0.5, float("inf"), None, "x", []):
            text = json.dumps(outline).encode()
            altered = envelope.seal(tag, 1, struct.pack("<I", len(text)) + text + payload[end:])
            try:
                estimator = kind.from_bytes(altered)
            except InputError:
                refused += 1
                continue
            estimator.update(stored_stream()[5000:])
            answer(estimator, 0.9)
        node[key] = original
    assert refused > 50
