"""A record's time is found in the same way, whatever carries it."""

import json
import time

import numpy as np
import pytest

from streampipe import Column
from streampipe.component.parser import Messages
from tests.formats.texts import parse, parser_for
from tests.support import SECOND, T0, cli, json_lines, write_config

TEN = "2026-01-05T10:00:00Z"
NAMED_ZONE = "time,ms\n2026-01-05 02:00:00 PST,9\n2026-01-05 02:01:00 PST,2\n"


def every_way(kind, text, **options):
    """The times and the problems from a file, which a live stream and messages must match."""
    options |= {"names": ["ts"], "everything": False}
    by_path, piped = (parse(kind, text, live=live, **options) for live in (False, True))
    parser = parser_for(kind, live=True, **options)
    sent = parser.parse_messages(Messages.of([text.encode()]))
    times = [row.get("ts") for row in by_path.rows]
    assert times == [row.get("ts") for row in piped.rows] == sent.get("ts").to_list()
    assert by_path.bad == piped.bad
    return times, [bad["problem"] for bad in by_path.bad]


@pytest.mark.parametrize(
    "record",
    [
        {"start_time": "2026-01-05T10:00:00.000Z", "duration": 3},
        {"time_iso8601": "2026-01-05T11:00:00+01:00"},
        {"time_local": "05/Jan/2026:03:00:00 -0700"},
        {"msec": "1767607200.000", "request_time": "0.2"},
        {"t": {"$date": TEN}},
    ],
)
def test_common_time_fields_are_found(record):
    assert every_way("jsonl", json.dumps(record) + "\n") == ([TEN], [])


def test_programs_with_different_names_for_the_time_share_a_stream():
    text = f'{{"ts":"{TEN}"}}\n{{"timestamp":1767607200,"time":0.5}}\n'
    assert every_way("jsonl", text) == ([TEN, TEN], [])
    assert [row["ts"] for row in parse("jsonl", text, step=1, live=True).rows] == [TEN, TEN]


def test_a_named_zone_is_refused_until_its_place_is_given():
    times, problems = every_way("csv", NAMED_ZONE)
    assert (times, ["Set time_zone" in problem for problem in problems]) == ([], [True, True])
    assert every_way("csv", NAMED_ZONE, time_zone="America/Los_Angeles")[0][0] == TEN
    assert every_way("csv", NAMED_ZONE, time_zone="Europe/Berlin")[0] == []
    repeated_hour = "time,n\n2026-11-01 01:30:00 PDT,1\n2026-11-01 01:30:00 PST,2\n"
    assert every_way("csv", repeated_hour, time_zone="America/Los_Angeles")[0] == [
        "2026-11-01T08:30:00Z",
        "2026-11-01T09:30:00Z",
    ]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("record", [{"seen": TEN}, {"sent_at": 1767607200123}])
def test_a_time_under_an_unusual_name_is_pointed_out(record, live, caplog):
    parse("jsonl", json.dumps(record) + "\n", names=["ts"], live=live)
    assert f"set time: {next(iter(record))}." in caplog.text
    assert ("the time at which it arrived" in caplog.text) == live


def test_other_fields_are_not_taken_for_a_time(caplog):
    record = {
        "bytes": 1767607200,
        "mac": "10:20:30:40:50:60",
        "time": 0.25,
        "ip": "2001:db8::10:20",
    }
    parse("jsonl", json.dumps(record) + "\n", names=["ts"], live=True)
    assert not caplog.text


@pytest.mark.parametrize("gap", [0, 1, 2])
def test_a_line_with_no_time_does_not_jump_ahead_of_older_ones(gap):
    lines = [f'{{"ts":"{TEN}"}}\n'] * 3
    lines[gap] = "{}\n"
    found = parse("jsonl", "".join(lines), names=["ts"], live=True, step=gap and 1)
    assert [row.get("ts") for row in found.rows] == [None if n == gap else TEN for n in range(3)]


def test_it_gets_its_arrival_beside_current_records_or_from_another_sender():
    parser = parser_for("jsonl", names=["ts"], live=True)
    payloads = [b'{"ts":1767607199}', b"{}", b'{"ts":1767600000}', b"{}", b"{}"]
    senders = Column.of(np.array([1, 1, 1, 2, 1]))
    batch = parser.parse_messages(Messages.of(payloads, senders, T0))
    assert [batch["ts"].to_list()[row] for row in (1, 3, 4)] == [TEN, TEN, None]


def test_one_piped_line_with_no_time_makes_no_other_late(tmp_path):
    start = time.time_ns() // SECOND - 900
    lines = [json.dumps({"ts": start + n} if n != 5 else {"ms": 1}) + "\n" for n in range(600)]
    metrics = {"n": {"type": "count"}}
    config = {
        "sources": {"log": {"type": "file", "path": "-"}},
        "operators": {
            "it": {"type": "aggregate", "input": "log", "window": "10s", "metrics": metrics}
        },
        "sinks": {"out": {"type": "jsonl", "input": "it"}},
    }
    done = cli("run", write_config(tmp_path, config), input="".join(lines))
    assert sum(row["n"] for row in json_lines(done.stdout)) == 599
    assert "dropped 1 no_time" in done.stderr


def test_a_broker_s_timestamp_always_stands_in():
    messages = Messages.of([b'{"ts":5}', b"{}"], times=np.array([T0, T0]))
    batch = parser_for("jsonl", names=["ts"], live=True).parse_messages(messages)
    assert batch["ts"].to_list()[1] == TEN


def test_a_usual_field_in_an_unknown_form_is_pointed_out(caplog):
    parse("jsonl", '{"timestamp":"1. Januar 2020"}\n', names=["ts"], live=True)
    assert '"timestamp" (1. Januar 2020) is its own time, set time_format' in caplog.text
