"""What all sketches promise to a Python program: inputs, threads, errors, copies and repr."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from ipaddress import ip_address
from threading import Barrier
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streampipe import Column, ConfigError, InputError, selection
from streampipe.sketches import (
    Distinct,
    GreenwaldKhanna,
    HeavyHitters,
    Moments,
    Quantiles,
    Reservoir,
)
from tests.sketches.samples import SKETCHES, sketch_classes, stream

ESTIMATORS = {
    selection.EquiDepthHistogram: lambda: selection.EquiDepthHistogram(4, 100_000),
    selection.MunroPaterson: selection.MunroPaterson,
    selection.OrderCheck: selection.OrderCheck,
    selection.RandomOrderSelection: lambda: selection.RandomOrderSelection(0.5, 100_000),
    selection.StaggeredSelection: selection.StaggeredSelection,
    selection.TailSelection: lambda: selection.TailSelection(0.99, 100_000),
}
NEW = {kind: sample.new for kind, sample in SKETCHES.items()} | ESTIMATORS
OF_KEYS = (Distinct, HeavyHitters, Moments)
OF_RANKS = (Quantiles, GreenwaldKhanna, Reservoir)


def each_of(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def fed(kind, *parts):
    sketch = NEW[kind]()
    for part in parts:
        sketch.update(part)
    return sketch


def test_every_estimator_is_covered():
    assert sketch_classes(selection) == set(ESTIMATORS)


def holders(values, dtype):
    """The same values, some of them None, in each library's container."""
    arrow_type = pa.from_numpy_dtype(np.dtype(dtype)) if dtype != "str" else pa.string()
    array, nulls = pa.array(values, arrow_type), [value is None for value in values]
    nullable = {"int64": "Int64", "uint64": "UInt64", "float64": "Float64", "str": "str"}[dtype]
    filled = np.array([0 if value is None else value for value in values], dtype)
    return {
        "list": values,
        "generator": (value for value in values),
        "numpy objects": np.array(values, object),
        "numpy masked": np.ma.MaskedArray(filled, nulls),
        "pandas": pd.Series(pd.array(values, nullable)),
        "pandas list": pd.array(values, nullable).tolist() if any(values) else values,
        "pandas frame": pd.DataFrame({"x": pd.array(values, nullable)}),
        "polars": pl.Series(array),
        "polars frame": pl.DataFrame({"x": array}),
        "arrow": array,
        "arrow chunks": pa.chunked_array([array[:1], array[1:]]),
    } | ({} if any(nulls) else {"numpy": filled})


def outcome(kind, values):
    try:
        return fed(kind, values).to_bytes()
    except InputError as error:
        return str(error)


def with_nulls(dtype, values):
    return st.tuples(st.just(dtype), st.lists(st.none() | values, max_size=12))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    with_nulls("int64", st.integers(-(2**63), 2**63 - 1) | st.integers(2**60, 2**60 + 5))
    | with_nulls("uint64", st.integers(0, 2**64 - 1) | st.integers(2**64 - 3, 2**64 - 1))
    | with_nulls("float64", st.floats(allow_nan=False))
    | with_nulls("str", st.text("abé", min_size=1, max_size=2))
)
@example(("uint64", [2**64 - 1, None, 2**64 - 2, 2**63, 5]))
@example(("int64", [None]))
def test_every_library_gives_the_same_sketch_and_it_is_true(case):
    dtype, values = case
    present = [value for value in values if value is not None]
    for kind in OF_KEYS if dtype == "str" else SKETCHES:
        expected = outcome(kind, values)
        for name, held in holders(values, dtype).items():
            assert outcome(kind, held) == expected, (kind, name)
    assert fed(Distinct, values).estimate().value == len(set(present))
    counts = {each.key: each.value for each in fed(HeavyHitters, values).top(16)}
    assert counts == {value: present.count(value) for value in present}
    if present and dtype != "str":
        median = fed(Quantiles, values).quantile(0.5)
        assert median.lower <= sorted(present)[(len(present) - 1) // 2] <= median.upper


@each_of(SKETCHES)
def test_large_ids_beside_a_null_stay_exact(kind):
    ids = [2**60 + each for each in range(12)]
    for held in (*holders([*ids, None], "int64").values(), Column.of([*ids, None])):
        sketch = fed(kind, held)
        answer = SKETCHES[kind].ask(sketch)
        assert (sketch.count, sketch.skipped) == (12, 1)
        assert answer.lower == answer.upper == int(SKETCHES[kind].truth(np.array(ids)))


@each_of([Quantiles, HeavyHitters])
def test_weights_may_be_a_series_and_go_with_their_values(kind):
    for weights in (
        pl.Series([1, 9, 3]),
        pd.Series([1, 9, 3], dtype="Int64"),
        Column.of([1, 9, 3]),
    ):
        sketch, expected = NEW[kind](), NEW[kind]()
        sketch.update(pl.Series([5, None, 7]), weights)
        expected.update([5, 7], [1, 3])
        assert SKETCHES[kind].ask(sketch) == SKETCHES[kind].ask(expected)


KEYS = [UUID(int=1), str(UUID(int=1)), ("a", 80), ("a", "80"), ("a", (None, 1.5, b"\0")), b"a", "a"]


@each_of(OF_KEYS)
def test_uuids_tuples_and_bytes_are_keys(kind):
    sketch = fed(kind, [*KEYS, None], UUID(int=1), [("a", 80.0), ("a", np.int32(80))])
    plain = fed(kind, [*range(len(KEYS)), None], 0, [2, 2])
    assert (sketch.count, sketch.skipped) == (10, 1)
    if kind is HeavyHitters:
        stored = HeavyHitters.from_bytes(sketch.to_bytes())
        expected = {KEYS[each.key]: each.value for each in plain.top()}
        assert {each.key: each.value for each in stored.top()} == expected
        assert {key: stored.weight(key).value for key in KEYS} == expected
    else:
        assert SKETCHES[kind].ask(sketch) == SKETCHES[kind].ask(plain)


def test_other_keys():
    talkers = fed(
        HeavyHitters, [(ip_address("::1"), 2**64 - 1)], pa.array([UUID(int=1).bytes], pa.uuid())
    )
    assert {each.key for each in talkers.top()} == {("::1", 2**64 - 1), UUID(int=1)}
    numbers = fed(HeavyHitters, [-1, 2**64 - 1, 2**64 - 1])
    assert [(each.key, each.value) for each in numbers.top()] == [(2**64 - 1, 2), (-1, 1)]
    assert numbers.weight(2**64 - 1).value == 2
    assert fed(Distinct, pl.Series(["a", None, "b"], dtype=pl.Categorical)).estimate().value == 2


@each_of(OF_RANKS)
def test_decimals_are_numbers(kind):
    assert fed(kind, pl.Series([Decimal("1.5"), None])).quantile(0.5).value == 1.5


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@each_of(NEW)
@pytest.mark.usefixtures("frequent_switches")
def test_four_threads_update_merge_query_and_store_it(kind):
    shared, start, rounds = NEW[kind](), Barrier(4), 12
    ask = SKETCHES[kind].ask if kind in SKETCHES else repr

    def work(seed):
        parts = [stream(size, seed) for size in (1, 50, 70_000 if kind is Quantiles else 2000)]
        start.wait()
        for turn in range(rounds):
            part = [*parts[turn % 3].tolist(), None]
            if turn % 2 and hasattr(kind, "merge"):
                shared.merge(fed(kind, part))
                NEW[kind]().merge(shared)
            else:
                shared.update(part)
            ask(shared)
            ask(kind.from_bytes(shared.to_bytes()))
        return np.concatenate(parts * (rounds // 3))

    with ThreadPoolExecutor(4) as threads:
        values = np.concatenate(list(threads.map(work, range(4))))
    assert (shared.count, shared.skipped) == (len(values), 4 * rounds)
    if kind in (Quantiles, GreenwaldKhanna, HeavyHitters):  # whose bounds are certain
        assert ask(shared).lower <= SKETCHES[kind].truth(values) <= ask(shared).upper
    if kind is Distinct:
        assert ask(shared) == ask(fed(kind, values))


@each_of([kind for kind in SKETCHES if hasattr(kind, "merge")])
@pytest.mark.usefixtures("frequent_switches")
def test_two_threads_that_merge_crosswise_do_not_deadlock(kind):
    a, b = fed(kind, [None]), fed(kind)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda x, y: [x.merge(y) for _ in range(20)], (a, b), (b, a)))
    assert a.skipped + b.skipped > 20


@each_of(NEW)
@pytest.mark.parametrize("bad", [[object()], [1, "a"], [[1], [2, 3]], [1j], [{}], [10**400]])
def test_a_bad_value_is_an_input_error_and_changes_nothing(kind, bad):
    sketch = fed(kind, [7])
    before = sketch.to_bytes()
    with pytest.raises(InputError):
        sketch.update([None, *bad])
    assert sketch.to_bytes() == before


@each_of(SKETCHES)
@pytest.mark.parametrize("bad", ["many", -1, None, 1.5])
def test_a_bad_setting_is_a_config_error(kind, bad):
    with pytest.raises(ConfigError):
        kind(bad)


@each_of([kind for kind in SKETCHES if hasattr(kind, "merge")])
def test_merging_something_else_is_the_same_error_everywhere(kind):
    for other in (None, [1], *(fed(each) for each in SKETCHES if each is not kind)):
        with pytest.raises(ConfigError, match=f"can merge only {kind.__name__},") as caught:
            fed(kind).merge(other)
        assert isinstance(caught.value, InputError)


@each_of(OF_RANKS)
@pytest.mark.parametrize("count", [0, 5, 5000])
def test_a_bad_question_is_a_config_error(kind, count):
    sketch = fed(kind, stream(count))
    for q in (99, -0.1, "p99", None, float("nan")):
        with pytest.raises(ConfigError, match="q must be"):
            sketch.quantile(q)
    for value in ("a", None, float("nan")):
        with pytest.raises(ConfigError, match="only a number has a rank"):
            sketch.rank(value)


@pytest.mark.parametrize("bad", [0, 99, "high"])
def test_a_bad_confidence_is_a_config_error(bad):
    for ask in (Distinct().estimate, Moments().entropy, lambda c: Reservoir().quantile(0.5, c)):
        with pytest.raises(ConfigError, match="confidence must be"):
            ask(bad)


@each_of(NEW)
@pytest.mark.parametrize(
    "twin_of",
    [lambda sketch: sketch.copy(), copy.copy, lambda sketch: pickle.loads(pickle.dumps(sketch))],
)
def test_a_copy_shares_nothing(kind, twin_of):
    sketch = fed(kind, stream(500))
    before, twin = sketch.to_bytes(), twin_of(sketch)
    assert (type(twin), twin.to_bytes()) == (kind, before)
    twin.update(stream(500, 1))
    assert sketch.to_bytes() == before


@each_of(NEW)
def test_repr_shows_what_it_has_seen(kind):
    assert repr(fed(kind, [1, 2, 2])).startswith(f"<{kind.__name__} of 3 values")


def test_repr_shows_the_settings():
    assert (
        repr(fed(Distinct, [1, 2, None]))
        == "<Distinct of 2 values and 1 skipped: precision=8, seed=0>"
    )
