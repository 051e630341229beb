import heapq
from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe import Batch, Column, Kind
from tests.support import T0, Rig


def plain_heap(keys, t):
    """(place, whether late) in the order in which a heap of t records releases them."""
    heap, released, floor = [], [], -np.inf
    for place, key in enumerate(keys):
        heapq.heappush(heap, (key, place))
        if len(heap) > t:
            key, place = heapq.heappop(heap)
            released.append((place, key < floor))
            floor = max(floor, key)
    return released + [(place, False) for _, place in sorted(heap)]


def run(keys, t, cuts=(), **options):
    rig = Rig(
        {"type": "reorder", "by": "key", "t": t, **options},
        sides=frozenset({"late"} if options.get("late") == "side" else ()),
    )
    rows = []
    for start, end in pairwise(sorted({0, len(keys), *(cut % len(keys) for cut in cuts)})):
        rows += rig.feed({"key": keys[start:end], "place": list(range(start, end))})
        assert rig.operator.held <= t
    return [row["place"] for row in rows + rig.flush()], rig


def most_overtaken(keys):
    keys = np.array(keys)
    return max(int((keys[:place] > key).sum()) for place, key in enumerate(keys))


@st.composite
def streams(draw):
    """Sorted, nearly sorted or wild, with many ties."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, share = draw(st.integers(1, 400)), draw(st.sampled_from([0, 0.02, 0.3, 1]))
    jitter = random.integers(-(spread := draw(st.sampled_from([3, 40, 500]))), spread, size)
    return (
        (np.arange(size) + jitter * (random.random(size) < share)) // draw(st.integers(1, 4))
    ).tolist()


CUTS = st.lists(st.integers(0, 400), max_size=12)
T = st.sampled_from([0, 1, 2, 5, 17, 64, 1000])


@settings(max_examples=400)
@given(streams(), T, CUTS)
def test_it_equals_a_plain_heap_for_any_split(keys, t, cuts):
    expected = plain_heap(keys, t)
    places, rig = run(keys, t, cuts)
    assert places == [place for place, _ in expected]
    assert rig.tally.noted["late"] == sum(late for _, late in expected)
    needed, reported = most_overtaken(keys), rig.operator.gauges()["t_needed"]
    if needed <= t:
        assert places == np.argsort(keys, kind="stable").tolist()
        assert reported == needed
    else:
        assert reported >= needed


@given(streams(), T, CUTS)
def test_late_records_are_dropped_or_routed(keys, t, cuts):
    expected = plain_heap(keys, t)
    on_time, late = (
        [place for place, flag in expected if flag is wanted] for wanted in (False, True)
    )
    places, rig = run(keys, t, cuts, late="drop")
    assert (places, rig.tally.dropped["late"]) == (on_time, len(late))
    places, rig = run(keys, t, cuts, late="side")
    assert (places, [row["place"] for row in rig.sides.get("late", [])]) == (on_time, late)
    assert not rig.tally.dropped


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=50), T, CUTS)
def test_floats(keys, t, cuts):
    assert run(keys, t, cuts)[0] == [place for place, _ in plain_heap(keys, t)]


def test_integers_that_turn_into_floats():
    assert run([1, 3, 2.5, 2.0, 4], 3, cuts=[2, 4])[0] == [0, 3, 2, 1, 4]


def test_a_record_with_no_key_stays_behind_those_before_it():
    for cuts in ([], [1, 2, 3]):
        assert run([None, 5, None, 3, 6], 4, cuts)[0] == [0, 3, 1, 2, 4]


def test_the_t_that_it_suggests_is_close():
    keys = list(range(5000))
    keys.insert(4000, keys.pop(1000))
    assert 3000 <= run(keys, 8, cuts=[2000, 3500])[1].operator.gauges()["t_needed"] <= 3064


def test_max_wait_releases_a_trickle():
    rig = Rig({"type": "reorder", "by": "key", "max_wait": "1s"}, live=True)
    assert rig.feed({"key": [2]}) + rig.tick(0.6) + rig.feed({"key": [3, 1]}) + rig.tick(0.9) == []
    assert rig.tick(1.0) == [{"key": 1}, {"key": 2}]
    assert rig.feed({"key": [0]}) == [{"key": 0}]
    assert rig.tally.noted == {"late": 1}
    assert rig.tick(1.6) == [{"key": 3}]


def test_a_wrong_date_released_by_max_wait_makes_nothing_late():
    rig = Rig({"type": "reorder", "late": "drop"}, live=True, horizon=T0 + 1000)
    rig.feed(Batch({"ts": Column(Kind.TIME, np.array([T0, 2 * T0]))}))
    assert len(rig.tick(1)) == 2
    rig.feed(Batch({"ts": Column(Kind.TIME, np.array([T0 + 1]))}))
    assert (len(rig.flush()), rig.tally.dropped) == (1, {})


def test_text_that_is_no_time_is_counted_and_keeps_its_place():
    places, rig = run(["2026-01-05T10:00:02Z", "-", "2026-01-05T10:00:01Z"], 4, cuts=[1, 2])
    assert (places, rig.tally.noted) == ([2, 0, 1], {"bad_time": 1})
