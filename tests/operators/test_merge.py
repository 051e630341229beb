import random
from dataclasses import replace

import numpy as np
import pytest

from streampipe import Batch, ConfigError, InputError, Pipeline
from streampipe.batch.times import parse_time
from streampipe.component.state import pack, unpack
from streampipe.window_state import WindowState, state_column
from tests.fleet import (
    COUNT,
    METRICS,
    assert_bounds_hold,
    at,
    exact_parts,
    probe,
    states_of,
    taken_states,
    traffic,
)
from tests.support import SECOND, T0, Rig


def merger(live=False, sides=(), **options):
    return Rig({"type": "merge", **options}, live=live, sides=frozenset(sides))


def merged(states, **options):
    rig = merger(**options)
    return rig.feed(state_column(states)) + rig.flush()


def counts(rows):
    return [
        (
            (parse_time(row["window_start"]) - T0) // SECOND,
            row["n"],
            *["partial"] * ("partial" in row),
        )
        for row in rows
    ]


def ten_seconds(*seconds):
    return states_of(at(*seconds), window="10s")


@pytest.mark.parametrize("by", [[], ["dst_port"]])
@pytest.mark.parametrize("window", [None, "4s", {"size": "6s", "slide": "4s"}])
def test_five_probes_give_the_rows_of_one_aggregate(window, by):
    records = traffic(60_000)
    whole = probe(METRICS, window=window, by=by)
    expected = whole.feed(records) + whole.flush()
    # Probes see different sizes, as on different links, so no one of them has the fleet's p99.
    seen_by = np.minimum(records["length"].values // 2000, 4)
    states = [
        state
        for number in range(5)
        for state in states_of(records.take(seen_by == number), METRICS, window=window, by=by)
    ]
    rows = merged(states)
    assert exact_parts(rows) == exact_parts(expected)
    assert assert_bounds_hold(rows, records) > 0
    random.Random(1).shuffle(states)
    assert merged(states + states[:3]) == rows


def test_a_copy_counts_once_and_a_twin_counts_too():
    first, twin = ten_seconds(1, 2), ten_seconds(1, 2)
    rig = merger()
    assert counts(rig.feed(state_column(first + twin + first)) + rig.flush()) == [(0, 4)]
    assert (rig.tally.absorbed, rig.tally.dropped) == (2, {"duplicate": 1})


@pytest.mark.parametrize("window", [None, "10s"])
def test_a_probe_that_resumes_sends_copies_and_then_new_states(window):
    crashed = probe(window=window)
    crashed.feed(at(1))
    checkpoint = pack(crashed.operator.save())
    crashed.feed(at(2))
    crashed.flush()

    resumed = probe(window=window)
    resumed.operator.restore(unpack(checkpoint))
    resumed.feed(at(2, 3))  # its input grew while it was down
    resumed.flush()
    sent = taken_states(crashed) + taken_states(resumed)
    assert [row["n"] for row in merged(sent)] == [row["n"] for row in merged(sent[::-1])] == [3]

    grown = probe(window=window)
    grown.operator.restore(unpack(pack(resumed.operator.save())))
    grown.feed(at(4, 5))
    grown.flush()
    assert [row["n"] for row in merged(sent + taken_states(grown))] == [5]


def test_a_key_that_overflowed_anywhere_is_never_undercounted():
    small = states_of(at(1, 2, 3, 4, k=["a", "b", "c", "c"]), by="k", max_keys=2)
    large = states_of(at(1, 2, 3, k=["c", "a", "d"]), by="k", max_keys=10)
    assert merged(small + large) == [
        {"k": "a", "n": 2},
        {"k": "b", "n": 1},
        {"k": None, "n": 4, "overflow": True},
    ]


def test_empty_and_partial_probes():
    assert merged(states_of(Batch())) == [{"n": 0}]
    cut_short = states_of(at(1, k=[7]), by="k", interrupted=True)
    assert merged(states_of(Batch(), by="k") + cut_short) == [{"k": 7, "n": 1, "partial": True}]


def test_a_live_window_waits_for_stragglers_and_counts_the_late():
    rig = merger(live=True, wait="5s")
    first, straggler, late = ten_seconds(1), ten_seconds(2, 3), ten_seconds(4)
    assert rig.feed(state_column(first)) == rig.tick(4.9) == rig.feed(state_column(straggler)) == []
    assert rig.operator.held == 2
    assert counts(rig.tick(5)) == [(0, 3)]
    assert rig.feed(state_column(late + first)) + rig.flush() == []
    assert rig.tally.dropped == {"late": 1, "duplicate": 1}
    assert rig.operator.gauges() == {"open_windows": 0, "bytes": 0}


def test_with_probes_a_window_closes_once_all_have_passed_it():
    rig = merger(live=True, probes=2)
    busy, quiet = ten_seconds(1, 11, 21), ten_seconds(12)
    assert rig.feed(state_column(busy)) == []
    assert counts(rig.feed(state_column(quiet))) == [(0, 1), (10, 2)]
    assert counts(rig.tick(5)) == [(20, 1, "partial")]


def test_a_lagging_partition_holds_a_window_open():
    rig = merger(live=True)
    rig.context.hold = T0
    assert rig.feed(state_column(ten_seconds(1))) == rig.tick(60) == []
    rig.context.hold = T0 + 10 * SECOND
    assert counts(rig.tick(61)) == [(0, 1)]


def test_a_probe_with_a_wrong_clock_makes_no_other_late():
    rig = merger(live=True)
    rig.feed(state_column(ten_seconds(70 * 365 * 86400)))
    assert len(rig.tick(5)) == 1
    rig.feed(state_column(ten_seconds(1)))
    assert counts(rig.tick(10)) == [(0, 1)]


def test_a_probe_whose_clock_is_behind_delays_no_other():
    rig = merger(live=True)
    rig.feed(state_column(ten_seconds(1)))
    rig.tick(4)
    rig.feed(state_column(ten_seconds(-3600)))
    assert counts(rig.tick(5)) == [(0, 1)]


def test_memory_is_bounded():
    rig = merger(max_bytes=1 << 16)
    states = states_of(at(*range(4200)), window="1s")
    rows = rig.feed(state_column(states))
    assert rig.operator.gauges()["bytes"] <= 1 << 16
    assert len(rows) + rig.operator.held == 4200
    assert all(row["partial"] for row in rows)
    assert len(pack(rig.operator.save())) < 300_000
    rig.feed(state_column(states[:1]))
    assert rig.tally.dropped == {"late": 1}


def test_it_resumes_from_a_checkpoint():
    one, other = ten_seconds(1, 11), ten_seconds(2, 12, 13)
    before = merger(probes=2)
    assert counts(before.feed(state_column(one + other[:1]))) == [(0, 2)]
    after = merger(probes=2)
    after.operator.restore(unpack(pack(before.operator.save())))
    assert counts(after.feed(state_column(one + other))) == [(10, 3)]
    assert after.tally.dropped == {"duplicate": 3}


def test_tiers():
    sites = [merger(sides={"state"}), merger(sides={"state"})]
    for site in sites:
        site.feed(state_column(ten_seconds(1, 11) + ten_seconds(2)))
        site.flush()
    assert counts(merged([state for site in sites for state in taken_states(site)])) == [
        (0, 4),
        (10, 2),
    ]


def test_the_same_options_in_other_words_merge():
    size = {"type": "quantiles", "field": "x"}
    spelled_out = {"s": size | {"q": [0.5, 0.9, 0.99], "max_bytes": 16384}, **COUNT}
    states = states_of(at(1, x=[5], k=[1]), {**COUNT, "s": size}, window="1m", by="k")
    states += states_of(at(1, x=[6], k=[1.0]), spelled_out, window={"size": 60}, by=["k"])
    assert [row["n"] for row in merged(states)] == [2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": "5s"}, "window.size is 5s in this one, and 10s in that"),
        ({"window": None}, "window is the whole stream in this one, and 10s in that"),
        ({"by": "k"}, r'by is \["k"\] in this one, and \[\] in that'),
        ({"metrics": {"n": {"type": "count", "where": "k > 0"}}}, 'metrics.n.where is "k > 0"'),
    ],
)
def test_unlike_states_stop_a_replay_and_are_counted_live(options, words):
    other = states_of(at(1, k=[1]), **{"window": "10s", **options})
    with pytest.raises(InputError, match=words):
        merged(ten_seconds(1) + other)
    if "window" not in options:
        rig = merger(live=True, metrics=COUNT)
        assert counts(rig.feed(state_column(other + ten_seconds(1))) + rig.flush()) == [(0, 1)]
        assert rig.tally.dropped == {"incompatible": 1}


def test_keys_of_different_kinds():
    states = states_of(at(1, k=[1]), by="k") + states_of(at(1, k=["one"]), by="k")
    with pytest.raises(InputError, match='its key "k" holds'):
        merged(states)


def _places(value):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        yield value, key
        if isinstance(item, dict | list):
            yield from _places(item)


def test_a_forged_state_is_refused_or_harmless():
    [good] = states_of(traffic(200), METRICS, window="10s", by="dst_port")
    state = replace(WindowState.from_bytes(good), run="forger")
    wrong = [None, -1, "x", [], {}, b"", np.zeros(1), np.zeros((3, 2), np.int64), Batch({}, 10**9)]
    wrong += [np.zeros(9, np.int64), np.zeros(3, "V4"), Batch({"dst_port": [1, 1, 1]}), "ADDRESS"]
    forgeries = [replace(state, window=(1, 2)), replace(state, window=None)]
    for index in range(len(list(_places(unpack(state.pane))))):
        for value in wrong:
            holder, key = list(_places(pane := unpack(state.pane)))[index]
            holder[key] = value
            forgeries.append(replace(state, pane=pack(pane)))
    for index in range(len(list(_places(state.definition)))):
        for value in (None, -1, "x", [], {}):
            forged = WindowState.from_bytes(state.to_bytes())
            holder, key = list(_places(forged.definition))[index]
            holder[key] = value
            forgeries.append(forged)
    refused = 0
    for forged in forgeries:
        rig = merger(live=True)
        rows = rig.feed(state_column([good, forged.to_bytes()])) + rig.flush()
        refused += rig.tally.dropped.total()
        assert sum(row["n"] for row in rows) == 200 * rig.tally.absorbed > 0
    assert refused > 0.9 * len(forgeries)


@pytest.mark.parametrize(
    ("aggregate", "reader", "words"),
    [
        (
            {"metrics": {"h": {"type": "entropy", "field": "src"}}},
            {"input": "stats"},
            'stats.metrics.h: this metric cannot be merged, but "out" reads stats.state',
        ),
        ({"window": {"count": 5}}, {"input": "stats"}, "stats.window.count: .* cannot be merged"),
        ({}, {"input": "wire"}, '"wire" gives no states'),
        ({}, {"input": "stats", "topic": "t"}, "brokers: this option is required"),
        ({}, {"input": "stats", "topic": "t", "brokers": "b", "path": "p"}, "either a file, or"),
    ],
)
def test_config_mistakes(aggregate, reader, words):
    config = {
        "sources": {"wire": {"type": "traffic"}},
        "operators": {
            "stats": {"type": "aggregate", "input": "wire", "metrics": COUNT} | aggregate
        },
        "sinks": {"out": {"type": "state", **reader}},
    }
    with pytest.raises(ConfigError, match=words):
        Pipeline.from_dict(config)
