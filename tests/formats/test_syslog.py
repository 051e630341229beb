import time

import pytest

from streampipe.component import Context
from streampipe.component.format import as_format
from streampipe.component.parser import Messages, Rules
from tests.formats.test_access_logs import FULL, seconds, timeless, utc
from tests.formats.texts import in_every_split, parse, parser_for

SSHD = {"host": "gw", "app": "sshd", "pid": "81", "message": "bad key: x"}
WARNING = {"facility": "auth", "severity": "warning"}


@pytest.mark.parametrize(
    ("line", "row"),
    [
        ("<36>Jan  5 10:00:01 gw sshd[81]: bad key: x", SSHD | WARNING),
        ("Jan 05 10:00:01 gw sshd[81]: bad key: x", SSHD),
        ("Jan 5 2026 10:00:01.5 gw sshd[81]: bad key: x", SSHD),
        ("2026-01-05T11:00:01.000001+01:00 gw sshd[81]: bad key: x", SSHD),
        ("<36>1 2026-01-05T10:00:01Z gw sshd 81 - - \ufeffbad key: x", SSHD | WARNING),
        ("<36>Jan  5 10:00:01 su: -", WARNING | {"app": "su", "message": "-"}),
        ("<36>Jan  5 10:00:01 ::1 no tag", WARNING | {"host": "::1", "message": "no tag"}),
        ("<36>link is down", WARNING | {"message": "link is down"}),
        (
            "<191>1 - - - - M1 -",
            {"facility": "local7", "severity": "debug", "msgid": "M1", "message": ""},
        ),
    ],
)
def test_the_forms_of_syslog(line, row):
    assert timeless(in_every_split("syslog", line).rows) == [row]


def test_structured_data_gives_fields():
    elements = r'[a@1 n="3" s="x\] \"y\" C:\new"][empty][origin ip="::1"]'
    line = f"<0>1 2026-01-05T11:00:01.5+01:00 - - - - {elements} [not data]"
    [row] = parse("syslog", line).rows
    assert (row["a@1.n"], row["a@1.s"], row["origin.ip"]) == (3, r'x] "y" C:\new', "::1")
    assert (row["structured_data"], row["message"]) == (elements, "[not data]")
    only = in_every_split("syslog", f"{line}\n{line}", names=["a@1.n"], everything=False)
    assert only.rows == [{"a@1.n": 3}] * 2
    assert seconds("syslog", line) == [utc(2026, 1, 5, 10, 0, 1) + 0.5]


@pytest.mark.parametrize("line", ["hello", "<192>x", '<1>1 - - - - - [a b="c] x', "<1>1 - -"])
def test_what_is_not_syslog_is_a_bad_line(line):
    found = parse("syslog", line)
    assert (found.rows, [bad["reason"] for bad in found.bad]) == ([], ["malformed"])


def counted(*messages):
    return "".join(f"{len(message.encode())} {message}" for message in messages)


def test_a_stream_may_count_the_bytes_of_its_messages():
    stream = counted("<13>é\n  two", "<13>b\n", "<13>" + "x" * 99) + "\n" + counted("<13>c")
    found = in_every_split("syslog", f"{stream}<13>d\n", max_line=64)
    assert [row["message"] for row in found.rows] == ["é\n  two", "b", "c", "d"]
    assert [(bad["place"], bad["reason"]) for bad in found.bad] == [("log:3", "too_long")]


def test_half_a_counted_message_is_not_read():
    found = in_every_split("syslog", counted("<13>a", "<13>took 1234")[:-2])
    assert [row["message"] for row in found.rows] == ["a"]
    assert [bad["reason"] for bad in found.bad] == ["truncated"]


def test_an_access_log_may_come_counted_too():
    rows = in_every_split("combined", counted(f"<13>1 - - - - - - {FULL}") * 2).rows
    assert [row["bytes"] for row in rows] == [512, 512]


def test_a_datagram_is_one_message_however_many_lines_it_has():
    old = b"Jan  5 10:00:01 gw a: "
    datagrams = [b"<13>a\n b\n", b"<13>c\n<13>d", old + b"e\n" + old + b"f"]
    batch = parser_for("syslog").parse_messages(Messages.of(datagrams))
    assert batch["message"].to_list() == ["a\n b", "c", "d", "e", "f"]


@pytest.mark.parametrize(
    ("written", "date", "year"),
    [
        ((2026, 1, 2), "Dec 31", 2025),
        ((2026, 1, 2), "Jan  1", 2026),
        ((2025, 12, 31, 23), "Jan  1", 2026),  # from a zone to the east
        ((2026, 6, 1), "Jul 15", 2025),
        ((2027, 6, 1), "Feb 29", 2024),
    ],
)
@pytest.mark.parametrize("pattern", [None, "%b %d %H:%M:%S"])
def test_a_time_with_no_year_gets_the_one_that_fits(written, date, year, pattern):
    rules = Rules(time_format=pattern, written=int(utc(*written)) * 10**9)
    expected = utc(*time.strptime(f"{year} {date} 08", "%Y %b %d %H")[:4])
    for kind, text in ("syslog", "{} gw a: b"), ("jsonl", '{{"time": "{}"}}'):
        parser = as_format(kind).build(Context(), "log", rules)
        batch, _ = parser.parse(memoryview(text.format(f"{date} 08:00:00").encode()), True)
        assert batch["ts"].values.tolist() == [expected * 1e9]


def test_a_live_time_with_no_year_is_from_this_one():
    now = int(time.time())
    line = time.strftime("<13>%b %e %H:%M:%S gw a: b", time.gmtime(now))
    assert seconds("syslog", line, live=True) == [now]
