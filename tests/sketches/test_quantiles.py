import copy
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple

import numpy as np
import pytest

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.quantiles.sketch import Quantiles
from streampipe.sketches.ranks.convention import rank_of


def fed(values, weights=None, **options):
    sketch = Quantiles(**options)
    sketch.update(values, weights)
    return sketch


def answer(sketch, q):
    return astuple(sketch.quantile(q))[1:]


def exactly(value):
    return value, value, value, 0


def assert_exact(sketch, values):
    ordered = np.sort(values)
    for q in np.linspace(0, 1, 101).round(2).tolist():
        assert answer(sketch, q) == exactly(ordered[rank_of(q, len(ordered)) - 1].item())


def test_an_empty_sketch_has_no_answers():
    sketch = fed([])
    assert answer(sketch, 0.5) == exactly(None)
    assert (sketch.count, sketch.min, sketch.max, sketch.histogram()) == (0, None, None, [])
    assert (astuple(sketch.rank(1)), sketch.rank(1).share) == ((0, 0, 0, 0), None)


def test_one_value_is_every_quantile():
    assert [answer(fed(7.5), q) for q in (0, 0.9, 1)] == [exactly(7.5)] * 3


def test_an_answer_is_never_between_tied_values():
    assert answer(fed([1000] * 26 + [3000] * 11 + [9000] * 2), 0.9) == exactly(3000)


@pytest.mark.parametrize("q", [0.07, np.float32(0.07), np.float64(0.07)])
def test_q_is_the_decimal_that_was_written(q):
    assert fed(range(1, 101)).quantile(q).value == 7


@pytest.mark.parametrize(
    "values", [[1, np.nan, 2], [1, None, 2], np.ma.array([1, 99, 2], mask=[0, 1, 0])]
)
def test_what_is_missing_is_skipped_and_counted(values):
    sketch = fed(values)
    assert (sketch.count, sketch.skipped, sketch.min, sketch.max) == (2, 1, 1, 2)


@pytest.mark.parametrize("dtype", [*"?bBhHiIlLqQefdg", ">i4", ">f8"])
def test_every_numeric_type_is_read_and_integers_stay_integers(dtype):
    values = (np.arange(3000) % 100).astype(dtype).reshape(-1, 2)[::2, ::-1]
    sketch = fed(values)
    assert_exact(sketch, values.ravel().astype(np.float64))
    assert type(sketch.max) is (float if values.dtype.kind == "f" else int)


def test_an_unaligned_read_only_array_is_read():
    values = np.frombuffer(b"x" + np.arange(500).tobytes(), np.int64, offset=1)
    assert_exact(fed(values), values)


@pytest.mark.parametrize("values", [(3, 1, 2), range(1, 4), {1, 2, 3}, iter([1, 2, 3])], ids=type)
def test_any_iterable_is_read(values):
    assert_exact(fed(values), [1, 2, 3])


def test_nanosecond_times_stay_exact_even_beside_a_nan():
    times = 1_790_000_000_000_000_001 + np.arange(1000)
    sketch = fed(times)
    sketch.update(float("nan"))
    assert_exact(sketch, times)


def test_integers_then_floats_stay_exact():
    sketch = fed(np.arange(1000))
    sketch.update(0.5)
    assert_exact(sketch, [*range(1000), 0.5])


@pytest.mark.parametrize("piece", [1, 77, 40_000])
@pytest.mark.parametrize(("distinct", "scale"), [(4000, 1), (3000, 1000), (3000, 1.0), (1400, 0.1)])
def test_it_is_exact_while_the_distinct_values_fit(distinct, scale, piece):
    values = np.random.default_rng(0).integers(0, distinct, 50_000) * scale
    sketch = Quantiles()
    for at in range(0, len(values), piece):
        sketch.update(values[at : at + piece])
    assert_exact(sketch, values)


@pytest.mark.parametrize("piece", [10, 100_000])
def test_a_heavily_tied_value_is_itself_even_when_it_comes_late(piece):
    rng = np.random.default_rng(0)
    values = rng.random(200_000)
    values[50_000:][rng.random(150_000) < 0.05] = 0.3
    sketch = Quantiles()
    for at in range(0, len(values), piece):
        sketch.update(values[at : at + piece])
    assert answer(sketch, round((np.mean(values < 0.3) + np.mean(values <= 0.3)) / 2, 4)) == (
        exactly(0.3)
    )


def test_a_weight_is_a_number_of_copies():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(-500, 500, 3000), rng.integers(0, 9, 3000)
    sketch = fed(values, weights.astype(float))
    assert sketch.count == weights.sum()
    assert_exact(sketch, np.repeat(values, weights))
    assert (fed([1, 2], 10).count, fed([1, 2, 3], [0, 1, 0]).max) == (20, 2)


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        (["1"], None, "values must be integers or floats, not text"),
        ("12", None, "not text"),
        ([1, {}], None, "not {}"),
        ([1j], None, "not complex128"),
        ([[1], [2, 3]], None, "an array of numbers"),
        (np.array(["2026"], "datetime64[s]"), None, "not datetime64"),
        (10**400, None, "range of a 64-bit float"),
        ([1, 2], [1], "1 weights for 2 values"),
        ([1, 2], [1, -1], "weight 1 is -1"),
        ([1, 2], [0.5, 1], "weight 0 is 0.5"),
        ([1, 2], [1, np.nan], "weight 1 is nan"),
        ([1, 2], [1, None], "weight 1 is nan"),
        ([1, 2], [1, np.inf], "weight 1 is inf"),
        ([1, 2], [2**61, 2**61], "total weight"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_refused_and_changes_nothing(values, weights, message):
    sketch = fed([5])
    before = sketch.to_bytes()
    with pytest.raises(InputError, match=message):
        sketch.update(values, weights)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Quantiles([99]), "write 0.99"),
        (lambda: Quantiles(0.5), "must be a list"),
        (lambda: Quantiles(([0.5],)), "must be a number"),
        (lambda: Quantiles(np.linspace(0, 1, 2000)), "at most 1000"),
        (lambda: Quantiles(max_bytes=100), "from 512"),
        (lambda: Quantiles(max_bytes=1e4), "whole number"),
        (lambda: Quantiles().quantile(float("nan")), "between 0 and 1"),
        (lambda: Quantiles().quantile("0.5"), "must be a number"),
        (lambda: Quantiles().rank(float("nan")), "only a number"),
        (lambda: Quantiles().histogram(0), "from 1"),
        (lambda: Quantiles().merge([1]), "only Quantiles"),
    ],
)
def test_a_bad_call_says_what_to_do(call, message):
    with pytest.raises(ConfigError, match=message):
        call()


def test_rank_counts_up_to_a_value_or_below_it():
    sketch = fed([100, 200, 200, 300])
    assert (astuple(sketch.rank(200)), sketch.rank(200).share) == ((3, 3, 3, 4), 0.75)
    assert sketch.rank(200, inclusive=False).value == 1
    limits = (-np.inf, -(10**400), 199.5, np.float32(200.5), 10**400, np.inf)
    for each in (sketch, fed([100.0, 200, 200, 300])):
        assert [each.rank(limit).value for limit in limits] == [0, 0, 1, 3, 4, 4]


def test_a_histogram_has_equal_depths_and_keeps_ties_together():
    assert [astuple(bucket) for bucket in fed(range(1, 101)).histogram(2)] == [
        (1, 50, 50, 50, 50),
        (50, 100, 50, 50, 50),
    ]
    tied = fed([60] * 80 + [1514] * 20).histogram(10)
    assert [(bucket.start, bucket.end, bucket.count) for bucket in tied] == [
        (60, 60, 80),
        (60, 1514, 20),
    ]


def test_a_merge_loses_nothing_and_leaves_the_other_alone():
    first, second = fed(np.arange(-900, 0)), fed([-0.5, np.nan, 7], targets=[0.1], max_bytes=512)
    before = second.to_bytes()
    first.merge(second)
    first.merge(Quantiles())
    assert_exact(first, [*range(-900, 0), -0.5, 7])
    assert (first.skipped, first.max_bytes, second.to_bytes()) == (1, 16384, before)


def test_questions_and_copies_change_no_later_answer():
    values = np.random.default_rng(0).normal(size=20_000)
    quiet, busy = Quantiles(), Quantiles()
    for piece in np.array_split(values, 300):
        quiet.update(piece)
        busy.update(piece)
        busy.quantile(0.3), busy.rank(0), busy.histogram()
        busy = Quantiles.from_bytes(busy.to_bytes())
    assert busy.to_bytes() == quiet.to_bytes()
    assert copy.copy(busy).to_bytes() == pickle.loads(pickle.dumps(busy)).to_bytes()
    assert copy.copy(busy).to_bytes() == quiet.to_bytes()


@pytest.mark.parametrize(("size", "most"), [(0, 140), (5, 200), (100, 1200), (30_000, 16384)])
def test_nbytes_covers_what_is_allocated_and_few_values_need_little(size, most):
    pieces = np.array_split(np.random.default_rng(0).random(size), 200)
    sketches = [None] * 20
    fed(pieces[0])
    tracemalloc.start()
    for i in range(len(sketches)):
        sketches[i] = Quantiles()
        for piece in pieces:
            sketches[i].update(piece)
    held, _ = tracemalloc.get_traced_memory()
    nbytes = sketches[0].nbytes
    sketches.clear()
    freed = (held - tracemalloc.get_traced_memory()[0]) / 20
    tracemalloc.stop()
    assert sys.getsizeof(Quantiles()) <= freed + 8 <= nbytes + 8 <= most + 8


def test_threads_may_share_a_sketch():
    values, sketch = np.arange(50_000) % 1000, Quantiles()

    def work(_):
        for size in (50_000, 1000) * 10:
            sketch.update(values[:size])
            assert sketch.quantile(0.5).value == 499

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert sketch.count == 4 * 510_000
