import random
import re
from datetime import UTC, datetime

import pytest

from streampipe.errors import ConfigError
from tests.formats.texts import in_every_split, parse, parser_for

WHEN = "[05/Jan/2026:11:00:01 +0100]"
LINE = f'192.0.2.1 - - {WHEN} "GET /a?b=1 HTTP/1.1" 200 512'
ROW = {
    "client": "192.0.2.1",
    "method": "GET",
    "path": "/a?b=1",
    "protocol": "HTTP/1.1",
    "status": 200,
    "bytes": 512,
}
AGENT = {"user_agent": "curl/8 (a, b)"}
FULL = f'{LINE} "-" "curl/8 (a, b)"'


def timeless(rows):
    return [{name: value for name, value in row.items() if name != "ts"} for row in rows]


def seconds(kind, text, **options):
    batch, _ = parser_for(kind, **options).parse(memoryview(text.encode()), True)
    return [time / 10**9 for time in batch["ts"].values.tolist()]


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("line", "more"),
    [
        (LINE, {}),
        (f"{LINE} 0.25", {"request_time": 0.25}),
        (f"  {FULL} ", AGENT),
        (f"{FULL} 0.25", AGENT | {"request_time": 0.25}),
        (f'{FULL} "10.0.0.1" "0.25"', AGENT | {"request_time": 0.25, "extra": '"10.0.0.1"'}),
        (f"{FULL} rt=0.25", AGENT | {"extra": "rt=0.25"}),
        (f"example.org:443 {FULL}", AGENT | {"host": "example.org:443"}),
        (f"<190>Jan  5 10:00:09 web nginx: {FULL}", AGENT),
        (f"2026-01-05T10:00:09.1+00:00 web nginx: {LINE}", {}),
        (LINE.replace("192.0.2.1", "2001:db8::1"), {"client": "2001:db8::1"}),
        (LINE.replace("192.0.2.1", "::1, 10.0.0.1"), {"client": "::1, 10.0.0.1"}),
        (LINE.replace("- -", "- ann lee"), {"user": "ann lee"}),
        (LINE.replace("- -", "ident ann"), {"user": "ann"}),
        (LINE.replace("/a?b=1", "/a b"), {"path": "/a b"}),
    ],
)
def test_the_forms_of_an_access_log(line, more):
    assert timeless(in_every_split("combined", f"{line}\r\n").rows) == [ROW | more]
    assert seconds("combined", line) == [utc(2026, 1, 5, 10, 0, 1)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r"say \"hi\" \"", 'say "hi" "'),
        (r"a\x22 \x22b\x5C", 'a" "b\\'),
        (r"ends in \\", "ends in \\"),
        (r"caf\xC3\xA9 \xf0\x9f\x98\x80 \u00e9\t", "café \U0001f600 é\t"),
        (r"\xA5\xC3 \xED\xA0\x80 \ud800 \q \x4", r"\xA5\xC3 \xED\xA0\x80 \ud800 \q \x4"),
    ],
)
def test_escapes_are_undone_unless_that_would_not_be_text(written, meant):
    [row] = parse("combined", f'{LINE} "-" "{written}" 1.5').rows
    assert (row["user_agent"], row["request_time"]) == (meant, 1.5)


@pytest.mark.parametrize("request_line", ["-", "", r"\x16\x03\x01 \xA5"])
def test_what_is_no_request_is_still_a_record(request_line):
    rows = parse("combined", f'::1 - - {WHEN} "{request_line}" 400 - "-" "-"').rows
    assert timeless(rows) == [{"client": "::1", "status": 400}]


def test_a_line_that_does_not_fit_says_where_and_why():
    lines = [FULL, FULL[:-5], "hello", FULL.replace("200", "OK"), "x" * 300, FULL]
    found = in_every_split("combined", "\n".join(lines), max_line=200)
    assert len(found.rows) == 2
    problems = {bad["place"]: bad["problem"] for bad in found.bad}
    assert sorted(problems) == ["log:2", "log:3", "log:4", "log:5"]
    assert "expected user_agent" in problems["log:2"]
    assert "expected status" in problems["log:4"]


@pytest.mark.parametrize(("tail", "doubt"), [("0.5 0.4", "other numbers"), ("1200", "%D")])
def test_a_last_number_that_may_be_something_else_gets_a_warning(caplog, tail, doubt):
    parse("combined", f"{FULL} 0.5")
    assert not caplog.text
    parse("combined", f"{FULL} {tail}")
    assert doubt in caplog.text


def test_many_random_lines_agree_with_a_regular_expression():
    chance = random.Random(0)

    def text():
        return "".join(
            chance.choices(["a", " ", "[", "]", r"\"", "\\\\", "- "], k=chance.randint(2, 30))
        )

    lines = [
        f'::1 - - {WHEN} "GET /{n} HTTP/2.0" 200 {n} "{text()}" "{text()}" {n / 8}'
        for n in range(20_000)
    ]
    pattern = re.compile(r'.*? 200 (\d+) "((?:[^"\\]|\\.)*)" "((?:[^"\\]|\\.)*)" (.*)')
    expected = [
        (int(size), re.sub(r"\\(.)", r"\1", referer), re.sub(r"\\(.)", r"\1", agent), float(time))
        for size, referer, agent, time in (pattern.fullmatch(line).groups() for line in lines)
    ]
    names = ("bytes", "referer", "user_agent", "request_time")
    rows = parse("combined", "\n".join(lines), names=names, everything=False).rows
    assert [tuple(map(row.get, names)) for row in rows] == expected


def nginx(log_format):
    return {"type": "nginx", "log_format": log_format}


def test_a_directive_can_be_pasted_whole():
    directive = """log_format timed escape=json '$time_local $remote_addr\\t"$request" ${status}:'
                       "$upstream_response_time $upstream_addr '$http_x_id' $request_time";"""
    line = (
        '05/Jan/2026:11:00:01 +0100 ::1\t"PUT /\\"x HTTP/1.0" '
        "502:3.001, 0.012 : 0.5 10.0.0.1:80, 10.0.0.2:80 : unix:/s '007' 3.6"
    )
    assert timeless(parse(nginx(directive), line).rows) == [
        {
            "time_local": "05/Jan/2026:11:00:01 +0100",
            "remote_addr": "::1",
            "request": 'PUT /"x HTTP/1.0',
            "method": "PUT",
            "path": '/"x',
            "protocol": "HTTP/1.0",
            "status": 502,
            "upstream_response_time": "3.001, 0.012 : 0.5",
            "upstream_addr": "10.0.0.1:80, 10.0.0.2:80 : unix:/s",
            "http_x_id": "007",
            "request_time": 3.6,
        }
    ]
    assert seconds(nginx(directive), line) == [utc(2026, 1, 5, 10, 0, 1)]


@pytest.mark.parametrize(
    ("variable", "time"),
    [("time_iso8601", "2026-01-05T10:00:01+00:00"), ("msec", "1767607201.000")],
)
def test_the_names_of_combined_work_for_any_log_format(variable, time):
    form, line = nginx(f"${variable} $remote_addr $uri $bytes_sent"), f"{time} ::1 /a 7"
    names = ("client", "path", "bytes")
    rows = parse(form, line, names=names, everything=False).rows
    assert rows == [{"client": "::1", "path": "/a", "bytes": 7}]
    assert seconds(form, line) == [utc(2026, 1, 5, 10, 0, 1)]


def test_spaces_after_the_last_variable_are_not_part_of_it():
    assert parse(nginx("$a $b"), "x 12 \t\n").rows == [{"a": "x", "b": 12}]


def test_with_no_escaping_a_backslash_is_a_character():
    rows = parse(nginx("""escape=none '"$uri" $status'"""), r'"/a\x22\" 200').rows
    assert rows == [{"uri": "/a\\x22\\", "status": 200}]


@pytest.mark.parametrize(("text", "problem"), [(" - ", "single quotes"), ("$a$b", "told apart")])
def test_a_log_format_that_cannot_be_read_is_refused(text, problem):
    with pytest.raises(ConfigError, match=problem):
        parser_for(nginx(text))


HAPROXY = (
    "2001:db8::7:51234 [05/Jan/2026:11:00:01.250] web~ app/a1 1/0/-1/30/+1500 503 +212 - - SC-- "
    '9/8/7/6/+1 0/2 {}"GET https://example.org/a#22b HTTP/2.0"'
)


@pytest.mark.parametrize(
    "header", ["", "Jan  5 11:00:03 lb haproxy[77]: ", "<134>1 - lb hp 7 - - "]
)
@pytest.mark.parametrize("captures", ["", "{a b|c} ", "{a} {b} "])
def test_haproxy(header, captures):
    line = header + HAPROXY.format(captures)
    [row] = timeless(in_every_split("haproxy", line).rows)
    assert row.pop("captures", "") == captures[1:-2]
    assert row == {
        "client": "2001:db8::7",
        "client_port": 51234,
        "frontend": "web~",
        "backend": "app",
        "server": "a1",
        "receive_time": 0.001,
        "queue_time": 0,
        "response_time": 0.03,
        "request_time": 1.5,
        "status": 503,
        "bytes": 212,
        "termination_state": "SC--",
        "connections": 9,
        "frontend_connections": 8,
        "backend_connections": 7,
        "server_connections": 6,
        "retries": 1,
        "server_queue": 0,
        "backend_queue": 2,
        "method": "GET",
        "path": '/a"b',
        "protocol": "HTTP/2.0",
    }
    assert seconds("haproxy", line, time_zone="Europe/Berlin") == [utc(2026, 1, 5, 10, 0, 1) + 0.25]


def test_a_request_that_haproxy_cut_short_is_kept():
    [row] = parse("haproxy", HAPROXY.format("").partition("#")[0]).rows
    assert (row["path"], row["status"]) == ("/a", 503)


def test_a_header_from_another_zone_gets_a_warning(caplog):
    line = "2026-01-05T11:00:03{} lb haproxy[7]: " + HAPROXY.format("")
    parse("haproxy", line.format("+00:00"))
    parse("haproxy", line.format("+01:00"), time_zone="Europe/Berlin")
    assert not caplog.text
    parse("haproxy", line.format("+01:00"))
    assert "at +01:00. Set time_zone" in caplog.text
