import json
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import ConfigError
from tests.formats.texts import parse, parser_for

TEN = "2026-01-05T10:00:00"


def time_of(text, **options):
    found = parse("jsonl", json.dumps({"at": text}), time="at", **options)
    return found.rows[0]["ts"] if found.rows else found.bad[0]["problem"]


@given(st.datetimes(datetime(1679, 1, 1), datetime(2261, 1, 1)), st.integers(-1439, 1439))
def test_rfc_3339_agrees_with_datetime(moment, minutes):
    aware = moment.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    assert datetime.fromisoformat(time_of(aware.isoformat())) == aware.astimezone(UTC)


@pytest.mark.parametrize(
    "spelling",
    [
        "1767607200.444223380",
        "1767607200444.22338",
        "1767607200444223.38",
        "1767607200444223380",
        '"1767607200.444223380"',
        "1.76760720044422338e9",
        f'"{TEN}.44422338019Z"',
        '"5 Jan 2026 10:00:00.444223380"',
    ],
)
def test_nanoseconds_are_kept(spelling):
    assert parse("jsonl", f'{{"ts":{spelling}}}').rows == [{"ts": f"{TEN}.444223380Z"}]


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-05 10:00:00",
        "2026/01/05 11:00:00 +0100",
        "2026-01-05t10:00:00,000z",
        "2026-01-05T10:00Z",
        "2026-01-05 10:00:00 UTC",
        "2026-01-05 11:00:00 +0100 CET",
        "20260105T100000Z",
        "05/Jan/2026:03:00:00 -0700",
        "Mon, 05 Jan 2026 10:00:00 GMT",
        "Mon Jan  5 10:00:00 2026",
        "Mon Jan  5 10:00:00 UTC 2026",
        "January 5, 2026 10:00 AM",
        "5-Jan-2026 10:00",
        "05.01.2026 10:00:00",
        "2026-1-5 10:00",
    ],
)
def test_spellings_with_one_meaning(text):
    assert time_of(text) == f"{TEN}Z"


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-30T10:00:00Z",
        "2026-01-05T24:00:00Z",
        "9999-01-05T10:00:00Z",
        "2026-01-05 10:00:00 CST",
        "soon",
        1e30,
        True,
    ],
)
def test_what_is_no_time_makes_a_bad_line(text):
    assert "is not a time" in time_of(text)


def test_an_ambiguous_date_needs_a_format():
    assert "could be several dates. Set time_format" in time_of("05/01/2026 10:00")
    assert time_of("05/01/2026 10:00", time_format="%d/%m/%Y %H:%M") == f"{TEN}Z"
    assert time_of(20260105100000, time_format="%Y%m%d%H%M%S") == f"{TEN}Z"
    assert "does not match" in time_of(f"{TEN}Z", time_format="%d/%m/%Y")
    found = parse("csv", "Date,v\n05/01/2026,1\n", names=["ts"])
    assert "Set time_format" in found.bad[0]["problem"]


def test_unit_and_zone():
    assert time_of(1500, time_unit="ms") == "1970-01-01T00:00:01.500Z"
    assert time_of("2026-01-05 11:00:00", time_zone="Europe/Berlin") == f"{TEN}Z"
    assert time_of("05.07.2026 12:00", time_zone="Europe/Berlin") == "2026-07-05T10:00:00Z"
    assert time_of(f"{TEN}Z", time_zone="Europe/Berlin") == f"{TEN}Z"


def test_the_time_field_is_found_by_name_and_content(caplog):
    assert parse("jsonl", f'{{"time":0.25,"Date":"{TEN}Z"}}').rows[0]["ts"] == f"{TEN}Z"
    assert parse("jsonl", '{"time":0.25}').rows == [{"time": 0.25}]
    parse("jsonl", '{"at":1,"v":2}', time="when")
    assert 'time field "when". Fields seen: at, v' in caplog.text


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("time_zone", "Mars/Olympus"),
        ("time_format", "%H:%M"),
        ("encoding", "zip"),
        ("format", "jsnl"),
    ],
)
def test_a_bad_option_is_named(option, value):
    with pytest.raises(ConfigError, match=f"^{option}: "):
        parser_for("jsonl", **{option: value})
