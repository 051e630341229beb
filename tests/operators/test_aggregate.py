import math
from collections import Counter, defaultdict
from ipaddress import ip_address
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe import Batch, Column, InputError, Kind
from streampipe.batch.times import parse_time
from tests.support import SECOND, T0, Rig

YEAR_2099 = (parse_time("2099-01-01T00:00:00Z") - T0) // SECOND


def at(*seconds, **columns):
    times = T0 + (np.array(seconds) * 1000).astype(np.int64) * 10**6
    return Batch({"ts": Column(Kind.TIME, times), **columns})


def counting(window=None, live=False, **options):
    metrics = {"n": {"type": "count"}}
    return Rig({"type": "aggregate", "window": window, "metrics": metrics, **options}, live=live)


def counts(rows):
    return [((parse_time(row["window_start"]) - T0) // SECOND, row["n"]) for row in rows]


def test_tumbling_windows_are_half_open_and_aligned_to_the_epoch():
    rig = counting("10s")
    assert rig.feed(at(3, 9.999)) == []
    assert rig.feed(at(10, 35)) == [
        {"window_start": "2026-01-05T10:00:00Z", "window_end": "2026-01-05T10:00:10Z", "n": 2},
        {"window_start": "2026-01-05T10:00:10Z", "window_end": "2026-01-05T10:00:20Z", "n": 1},
    ]
    assert counts(rig.flush()) == [(30, 1)]
    assert rig.operator.gauges()["open_panes"] == 0


def test_lateness():
    rig = counting({"size": "10s", "lateness": "5s"})
    assert counts(rig.feed(at(1, 14, 2, 15, 3))) == [(0, 2)]
    assert rig.tally.dropped == {"late": 1}


def test_sliding_windows():
    rig = counting({"size": "6s", "slide": "4s"})
    assert counts(rig.feed(at(1, 3, 5, 100)) + rig.flush()) == [
        (-4, 1),
        (0, 3),
        (4, 1),
        (96, 1),
        (100, 1),
    ]


def test_count_windows():
    rig = counting({"count": 2})
    rows = rig.feed(at(1, 2, 3)) + rig.feed({"x": [1, 2]}) + rig.flush()
    assert [(row["window_index"], row["n"], row.get("partial")) for row in rows] == [
        (0, 2, None),
        (1, 2, None),
        (2, 1, True),
    ]


def test_an_interrupted_window_is_partial():
    for window in (None, "10s"):
        rig = counting(window)
        rig.feed(at(1))
        assert [row["partial"] for row in rig.flush(interrupted=True)] == [True]


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("window", ["10s", {"size": "20s", "slide": "10s"}])
def test_one_record_dated_2099_makes_nothing_late(place, window):
    times = [1, 2, 11, 12, 21, 22]
    clean, rig = counting(window), counting(window)
    closed = rig.feed(at(*times[:place], YEAR_2099, *times[place:]))
    assert closed == clean.feed(at(*times))
    assert counts(rig.flush())[-1] == (YEAR_2099, 1)
    assert not rig.tally.dropped


def test_a_real_gap_is_believed():
    rig = counting("10s")
    assert counts(rig.feed(at(1, 2, *[YEAR_2099] * 100))) == [(0, 2)]


def test_scattered_wrong_dates_cannot_crowd_out_the_real_windows():
    rig = counting({"size": "10s", "max_open": 256})
    times = [time for n in range(400) for time in (n, n, YEAR_2099 + 100 * n)]
    assert counts(rig.feed(at(*times))) == [(start, 20) for start in range(0, 390, 10)]
    assert set(rig.tally.dropped) == {"far_future"}
    assert rig.operator.gauges()["open_panes"] <= 256


def test_silence_closes_a_live_window_on_time():
    rig = counting({"size": "10s", "idle": "1s"}, live=True)
    assert rig.feed(at(7)) + rig.tick(3.9) == []
    assert counts(rig.tick(4.0)) == [(0, 1)]
    assert rig.tick(500) + rig.feed(at(12)) == []
    assert counts(rig.tick(509)) == [(10, 1)]
    assert not rig.tally.dropped


def test_silence_after_a_wrong_date_makes_nothing_late():
    rig = counting("10s", live=True)
    rig.feed(at(YEAR_2099))
    assert counts(rig.tick(60)) == [(YEAR_2099, 1)]
    assert counts(rig.feed(at(1, 2, 11))) == [(0, 2)]


def test_a_slower_source_holds_windows_open():
    rig = counting("10s", live=True)
    rig.context.hold = T0
    assert rig.feed(at(1, 25, 2)) + rig.tick(100) == []
    rig.context.hold = T0 + 10 * SECOND
    assert counts(rig.tick(101)) == [(0, 2)]


def test_records_with_no_time_are_counted():
    rig = counting("10s")
    rig.feed({"ts": [1.5, None]})
    assert rig.tally.dropped == {"no_time": 1}
    assert rig.flush()[0]["window_start"] == "1970-01-01T00:00:00Z"


def test_keys_are_sorted_and_missing_is_a_key():
    rig = counting(by=["host", "port"])
    rig.feed({"host": ["b", None, "a", "b"], "port": [2, 1, None, 1]})
    assert [tuple(row.values()) for row in rig.flush()] == [
        ("a", None, 1),
        ("b", 1, 1),
        ("b", 2, 1),
        (None, 1, 1),
    ]


def test_keys_past_the_cap_share_a_visible_row():
    rig = counting(by="port", max_keys=2)
    rig.feed({"port": [5, 6, 7, 5, 8]})
    assert rig.flush() == [
        {"port": 5, "n": 2},
        {"port": 6, "n": 1},
        {"port": None, "n": 2, "overflow": True},
    ]
    assert rig.tally.noted == {"overflow": 2}


def test_a_key_that_overflowed_in_one_pane_is_not_undercounted():
    rig = counting({"size": "2s", "slide": "1s"}, by="port", max_keys=2)
    rows = rig.feed(at(0, 0, 1, 1, 1, port=[7, 5, 5, 6, 7])) + rig.flush()
    both = {row["port"]: row["n"] for row in rows if counts([row])[0][0] == 0}
    assert both == {5: 2, 6: 1, None: 2}


EVERY_METRIC = {
    "n": {"type": "count"},
    "big": {"type": "count", "where": "x > 5"},
    **{
        name: {"type": name, "field": "x"}
        for name in ("sum", "min", "max", "mean", "rate", "distinct")
    },
    "q": {"type": "quantiles", "field": "x", "q": [0.5, 0.9]},
    "top": {"type": "top", "field": "x", "k": 1},
}


def test_the_whole_of_an_empty_stream_is_one_row():
    (row,) = Rig({"type": "aggregate", "metrics": EVERY_METRIC}).flush()
    assert (row["n"], row["sum"], row["min"], row["mean"], row["rate"]) == (0, 0, None, None, None)
    assert (row["top"], row["distinct"]["value"], row["q"][0]["value"]) == ([], 0, None)


def reference(records, size, slide, lateness):
    """Record by record, with a list of values for each window and key."""
    windows, clock, late = defaultdict(list), -math.inf, 0
    for time, key, value in records:
        clock = max(clock, time)
        starts = [
            s
            for s in range(-100, 300, slide)
            if s <= time < s + size and s + size > clock - lateness
        ]
        late += not starts
        for start in starts:
            windows[start, key].append(value)
    return dict(sorted(windows.items())), late


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(10, 10), (10, 5), (6, 4), (1, 1)]),
    st.sampled_from([0, 3]),
    st.lists(st.integers(0, 120), max_size=6),
)
def test_it_equals_a_naive_reference_for_any_split(seed, shape, lateness, cuts):
    random = np.random.default_rng(seed)
    times = (np.arange(120) + random.integers(-12, 4, 120) * (random.random(120) < 0.3)).tolist()
    keys = random.integers(0, 3, 120).tolist()
    values = [None if value < -5 else value for value in random.integers(-8, 12, 120).tolist()]
    window = {"size": shape[0], "slide": shape[1], "lateness": lateness}
    rig, rows = (
        Rig({"type": "aggregate", "window": window, "by": "key", "metrics": EVERY_METRIC}),
        [],
    )
    for a, b in pairwise(sorted({0, 120, *cuts})):
        rows += rig.feed(at(*times[a:b], key=keys[a:b], x=values[a:b]))
    rows += rig.flush()

    windows, late = reference(zip(times, keys, values, strict=True), *shape, lateness)
    assert (rig.tally.dropped["late"], rig.tally.absorbed) == (late, 120 - late)
    assert [(counts([row])[0][0], row["key"]) for row in rows] == list(windows)
    for row, everything in zip(rows, windows.values(), strict=True):
        known = [value for value in everything if value is not None]
        assert (row["n"], row["sum"], row["rate"]) == (
            len(everything),
            sum(known),
            sum(known) / shape[0],
        )
        assert (row["min"], row["max"]) == (min(known, default=None), max(known, default=None))
        assert (row["big"], row["distinct"]["value"]) == (
            sum(v > 5 for v in known),
            len(set(known)),
        )
        if known:
            assert row["mean"] == pytest.approx(np.mean(known))
            assert row["q"][0]["value"] == np.quantile(known, 0.5, method="inverted_cdf")
            assert row["top"][0]["value"] == max(Counter(known).values())


def single(metric, *batches):
    rig = Rig({"type": "aggregate", "metrics": {"m": metric}})
    for batch in batches:
        rig.feed(batch)
    return rig.flush()[0]["m"], rig.tally.noted


def test_sums_are_exact_and_do_not_depend_on_the_split():
    total = {"type": "sum", "field": "x"}
    assert single(total, {"x": [2**62, 2**62, -1]}, {"x": [2**62]})[0] == 3 * 2**62 - 1
    assert single(total, {"x": [1]}, {"x": [0.5, math.nan]})[0] == 1.5
    values = np.random.default_rng(0).lognormal(0, 5, 1000)
    assert single(total, {"x": values}) == single(total, {"x": values[:333]}, {"x": values[333:]})


def test_a_bad_weight_is_counted_and_the_run_goes_on():
    top, noted = single({"type": "top", "field": "x", "weight": "w"}, {"x": [1, 2], "w": [-1, 4]})
    assert ([entry["key"] for entry in top], noted) == ([2], {"bad_weight": 1})


def test_text_where_numbers_are_needed_is_named():
    with pytest.raises(
        InputError, match="""numbers are needed, but "x" holds text, such as 'oops'"""
    ):
        single({"type": "sum", "field": "x"}, {"x": ["oops"]})


def test_an_address_and_its_text_are_not_counted_apart():
    batches = {"x": [ip_address("10.0.0.1")]}, {"x": ["10.0.0.1"]}
    with pytest.raises(InputError, match="addresses in some records and text in others"):
        single({"type": "distinct", "field": "x"}, *batches)
