import random
from pathlib import Path

import numpy as np
import pytest

from streampipe import Batch, Pipeline
from streampipe.batch import Column, Kind, Schema
from streampipe.batch.times import time_text
from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError
from tests.support import SECOND, T0, Rig, run_config

KEYED = {"stats": Schema({"k": Kind.INTEGER}, keys=("k",))}


def rig(**options):
    return Rig({"type": "alert", "when": "x > 5", **options}, name="high", inputs=KEYED)


def window(index, values, size=1, **more):
    """The rows of the window that ends at second `index` + 1, from each key to its `x`."""
    end = np.full(len(values), T0 + (index + 1) * SECOND)
    times = {"window_start": end - size * SECOND, "window_end": end}
    times = {name: Column(Kind.TIME, each) for name, each in times.items()}
    return Batch({**times, "k": list(values), "x": list(values.values()), **more})


def told(events):
    return [(event["k"], event["state"], event["reason"]) for event in events]


def naive(history, windows, resolve_after):
    """Looks back over every window, the empty ones too."""
    for key in range(4):
        held, firing = [(values.get(key) or 0) > 5 for values in history], False
        for end in range(1, len(held) + 1):
            needed = resolve_after if firing else windows
            if end >= needed and held[end - needed : end] == [not firing] * needed:
                firing = not firing
                yield time_text(T0 + end * SECOND), key, "firing" if firing else "resolved"


@pytest.mark.parametrize("seed", range(24))
def test_it_agrees_with_a_naive_reference_through_splits_gaps_ticks_and_restarts(seed):
    chance = random.Random(seed)
    options = {"windows": chance.randint(1, 3), "resolve_after": chance.randint(1, 3)}
    size = chance.choice([1, 3])  # 3 slides
    history = [
        {k: chance.choice([9, 9, 9, 9, 0, None]) for k in range(4) if chance.random() < 0.85}
        if chance.random() < 0.85
        else {}
        for _ in range(60)
    ]
    history = [{0: 0}, {0: 0}, *history, {0: 0}]
    rows = Batch.concat([window(i, values, size) for i, values in enumerate(history) if values])
    ends, alert, events, start = rows["window_end"].values, rig(**options), [], 0
    while start < len(rows):
        events += alert.feed(rows.take(slice(start, start := start + chance.randint(1, 9))))
        if start < len(rows) and ends[start - 1] != ends[start]:
            events += alert.tick(0)
        state, alert = pack(alert.operator.save()), rig(**options)
        alert.operator.restore(unpack(state))
    events += alert.flush()
    assert events
    assert sorted((e["ts"], e["k"], e["state"]) for e in events) == sorted(
        naive(history, **options)
    )


def test_an_event_carries_the_row_that_decided_it():
    alert = rig(windows=2)
    assert not alert.feed(window(0, {1: 7}, state=["up"]))
    assert alert.operator.gauges() == {"firing": 0, "pending": 1}
    assert alert.feed(window(1, {1: 8}, state=["up"])) == [
        {
            "ts": "2026-01-05T10:00:02Z",
            "alert": "high",
            "state": "firing",
            "since": "2026-01-05T10:00:00Z",
            "reason": "x > 5",
            "k": 1,
            "x": 8,
            "input_state": "up",
        }
    ]
    assert not alert.flush()
    assert alert.operator.gauges() == {"firing": 1, "pending": 0}


def test_state_that_an_earlier_release_saved_carries_on():
    """Key 1 was firing, and key 2 had held for one window."""
    alert, stored = rig(windows=2), Path(__file__).with_name("alert_state.v1").read_bytes()
    alert.operator.restore(unpack(stored))
    events = alert.feed(window(2, {2: 9})) + alert.flush()
    assert told(events) == [(2, "firing", "x > 5"), (1, "resolved", "no_data")]


def test_each_way_to_resolve_has_its_reason():
    alert = rig()
    alert.feed(window(0, {1: 9, 2: 9, 3: 9, 4: 9}))
    assert told(alert.feed(window(1, {1: 0, 2: None, 4: 9}))) == [
        (1, "resolved", "cleared"),
        (2, "resolved", "no_data"),
    ]
    assert told(alert.tick(0.1)) == [(3, "resolved", "no_data")]
    assert not alert.tick(3.9)
    assert told(alert.tick(4.1)) == [(4, "resolved", "no_data")]
    assert alert.tally.noted == {"undecided": 1}


def test_what_it_cannot_judge_is_counted():
    alert = rig(max_keys=2)
    assert len(alert.feed(window(5, dict.fromkeys(range(5), 9)))) == 2
    assert not alert.feed(window(4, {0: 0}))
    assert not alert.feed(window(6, {0: 0}, partial=[True]))
    assert not alert.flush(interrupted=True)
    assert alert.tally.noted == {"unwatched": 3}
    assert alert.tally.dropped == {"late": 1, "partial_window": 1}


def test_a_partial_window_neither_resolves_an_alert_nor_counts_towards_one():
    alert = rig(windows=2)
    assert not alert.feed(window(0, {0: 9})) + alert.feed(window(1, {1: 9}, partial=[True]))
    assert told(alert.feed(window(2, {0: 9}))) == [(0, "firing", "x > 5")]
    assert not alert.feed(window(9, {1: 0}, partial=[True])) + alert.feed(window(10, {0: 9}))
    assert alert.operator.gauges() == {"firing": 1, "pending": 0}


def test_a_live_alert_follows_time_when_it_steps_back():
    alert = rig()
    alert.context.live = True
    assert not alert.feed(window(600, {0: 0})) + alert.feed(window(1, {0: 9}))
    assert told(alert.feed(window(2, {0: 9}))) == [(0, "firing", "x > 5")]


def config(items, when, window=None, input="stats"):  # noqa: A002
    metrics = {"size": {"type": "quantiles", "field": "value", "max_bytes": 1024}}
    return {
        "sources": {
            "in": {"type": "records", "items": items},
            "wire": {"type": "traffic", "packets": 0},
        },
        "operators": {
            "stats": {"type": "aggregate", "input": "in", "window": window, "metrics": metrics},
            "big": {"type": "alert", "input": input, "when": when},
        },
    }


async def test_a_lower_bound_fires_only_when_it_is_certain():
    values = np.random.default_rng(1).random(100_000)
    items, true = [Batch({"value": values})], float(np.sort(values)[49_999])
    for when, fires in ((f"lower > {true}", 0), (f"upper >= {true}", 1), ("lower > 0.4", 1)):
        assert len((await run_config(config(items, f"size.p50.{when}"), "big"))[0]) == fires


async def test_it_follows_windows_of_records():
    events, _ = await run_config(config([1, 1, 9, 9, 1, 1], "size.p50 > 5", {"count": 2}), "big")
    assert [event["state"] for event in events] == ["firing", "resolved"]


@pytest.mark.parametrize(
    ("when", "origin", "problem"),
    [
        ("length > 5", "wire", "Put an aggregate before it"),
        ("sise.p99 > 5", "stats", 'not a column of "stats"'),
        ("size.p99.lowest > 5", "stats", "not one of the parts"),
        ("size.p95.lower > 5", "stats", "has no p95, only p50, p90, p99"),
        ("size.p99 > 5", ["stats", "in"], "Give each its own alert"),
    ],
)
def test_mistakes_are_found_before_the_run(when, origin, problem):
    with pytest.raises(ConfigError, match=problem):
        Pipeline.from_dict(config([], when, input=origin))
