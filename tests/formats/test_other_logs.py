"""logfmt, regular expressions and the logs of containers."""

import pytest

from streampipe.errors import ConfigError
from tests.formats.test_access_logs import seconds, timeless, utc
from tests.formats.texts import in_every_split, parse, parser_for


def test_logfmt():
    text = (
        'at=info  msg="say \\"a=b\\"\\n" url=/a?b=c&d n=1 id=007\n'
        'n=- at=\tpath=C:\\new msg="" late=true\n'
    )
    assert in_every_split("logfmt", text).rows == [
        {"at": "info", "msg": 'say "a=b"\n', "url": "/a?b=c&d", "n": 1, "id": "007"},
        {"at": "", "path": "C:\\new", "msg": "", "late": True},
    ]


def test_logfmt_has_times_and_durations():
    text = 'time="2026-01-05T10:00:01Z" took=12ms\nts=1 took=1.5s'
    rows = parse("logfmt", text, names=["took"], everything=False, types={"took": "number"}).rows
    assert rows == [{"took": 0.012}, {"took": 1.5}]
    assert seconds("logfmt", text.splitlines()[0]) == [utc(2026, 1, 5, 10, 0, 1)]


def test_what_logfmt_cannot_read_is_counted(caplog):
    found = parse(
        "logfmt", 'a=1 msg=two words\npanic: it "broke\na=2 msg="open\n' + "k" * 600 + "=1"
    )
    assert found.rows == [{"a": 1, "msg": "two"}, {}]
    assert [bad["problem"][12:-1] for bad in found.bad] == [
        "it has no name=value",
        "a quote is not closed",
    ]
    assert (found.tally.noted["bare_words"], found.tally.noted["fields_left_out"]) == (1, 1)
    assert "needs quotes" in caplog.text


def test_logfmt_with_many_rare_fields():
    rows = [{"n": n, f"k{n % 200}": n} for n in range(20_000)]
    text = "\n".join(" ".join(f"{k}={v}" for k, v in row.items()) for row in rows)
    assert parse("logfmt", text[: text.index("n=1000 ")]).rows == rows[:1000]
    found = parse("logfmt", text, names=["k7"], everything=False).rows
    assert [row["k7"] for row in found if row] == list(range(7, 20_000, 200))


def regex(pattern):
    return {"type": "regex", "pattern": pattern}


def test_named_groups_are_columns():
    form = regex(r"^(?P<ts>\S+ \S+) (GET|PUT) \((?<path>[^()]+)\) (?P<ms>\S+)( (?P<note>.))?$")
    text = "2026-01-05 10:00:01,5 GET (/a) 12 é\nno\n\n2026-01-05 10:00:02,0 PUT (/b) -\r\n"
    found = in_every_split(form, text)
    assert timeless(found.rows) == [{"path": "/a", "ms": 12, "note": "é"}, {"path": "/b"}]
    assert [bad["place"] for bad in found.bad] == ["log:2"]
    assert seconds(form, text)[0] == utc(2026, 1, 5, 10, 0, 1) + 0.5


def test_a_pattern_cannot_backtrack():
    assert len(parse(regex(r"^(?P<a>(a+)+)$"), "a" * 100_000 + "!").bad) == 1


@pytest.mark.parametrize(
    ("pattern", "problem"),
    [(r"(\d+)", "named group"), (r"(?P<a>x)(?=y)", "look-around"), ("(?P<a>x", "missing")],
)
def test_a_bad_pattern_is_refused(pattern, problem):
    with pytest.raises(ConfigError, match=problem):
        parser_for(regex(pattern))


def container(*lines):
    return "".join(f"2026-01-05T10:00:01.000000001Z {line}\n" for line in lines)


def test_the_pieces_of_a_containers_line_are_joined():
    text = container(
        "stdout F -", "stdout P a ", "stderr F x", "stdout P  b", "stdout F c", "stdout F"
    )
    rows = in_every_split("cri", text).rows
    assert [(row["stream"][3:], row.get("log")) for row in rows] == [
        ("out", "-"),
        ("err", "x"),
        ("out", "a  bc"),
        ("out", None),
    ]


def test_pieces_that_are_too_long_or_never_end_are_counted():
    text = container(*["stdout P " + "x" * 20] * 4, "stdout F y", "stdout F z", "stderr P a")
    found = in_every_split("cri", text, max_line=64)
    assert [row["log"] for row in found.rows] == ["z"]
    assert ["max_line" in found.bad[0]["problem"], found.bad[1]["reason"]] == [True, "truncated"]
