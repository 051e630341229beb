import json
import math
import random
import time

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import Column, InputError, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.inference import flatten
from streampipe.component.parser import Messages
from tests.formats.texts import in_every_split, parse, parser_for
from tests.support import T0

VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.text()
    | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text('abé"\n😀', max_size=3), inner, max_size=3)
    ),
    max_leaves=8,
)


@given(st.dictionaries(st.text("xyé/\\", max_size=3), VALUES, max_size=5), st.booleans())
def test_a_record_is_what_the_standard_library_wrote(record, escaped):
    expected = {name: value for name, value in flatten(record).items() if value is not None}
    assert parse("jsonl", json.dumps(record, ensure_ascii=escaped)).rows == [expected]


def test_damaged_lines_are_judged_as_orjson_judges_them():
    rng = random.Random(1)
    sound = (
        b'{"a": -12.5e+3, "b":{"c":[1,true,null,{"d":"x\\u00e9\\n"}],"e":"some longer text"},"f":0}'
    )
    lines = []
    for _ in range(20_000):
        line = bytearray(sound)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(1, len(line))
            line[at : at + rng.randint(0, 2)] = rng.choices(
                b'{}[]",:\\ 01.e-ut\t', k=rng.randint(0, 1)
            )
        lines.append(bytes(line[: rng.choice([None, None, rng.randrange(1, len(line))])]))

    def is_sound(line):
        try:
            return isinstance(orjson.loads(line), dict)
        except orjson.JSONDecodeError as error:
            return "infinity" in str(error)

    found = parse("jsonl", b"\n".join(lines), everything=False)
    expected = [f"log:{n}" for n, line in enumerate(lines, 1) if not is_sound(line)]
    assert [bad["place"] for bad in found.bad] == expected
    assert 1000 < len(found.rows) == len(lines) - len(expected)


def test_floats_are_rounded_as_python_rounds_them():
    rng = random.Random(2)
    texts = [
        f"{rng.random() * 10 ** rng.randint(-30, 30):.{rng.randint(1, 25)}{rng.choice('ef')}}"
        for _ in range(20_000)
    ]
    texts += [
        "1e400",
        "-1e-400",
        "-0.0",
        "4.9e-324",
        "9007199254740993.0",
        "0." + "0" * 80 + "1",
        "1e0001",
    ]
    rows = parse("jsonl", "\n".join(f'{{"v":{text}}}' for text in texts)).rows
    assert [row["v"].hex() for row in rows] == [float(text).hex() for text in texts]


def test_bad_lines_are_placed_and_the_good_ones_count():
    text = '\ufeff{"a":1}\r\n\r\n{"a":\n[1]\n  {"b":{"c":"x"}}\n{"a":2} {"a":3}\n{"a":4}'
    found = in_every_split("jsonl", text)
    assert found.rows == [{"a": 1}, {"b.c": "x"}, {"a": 4}]
    assert [(bad["place"], bad["line"]) for bad in found.bad] == [
        ("log:3", '{"a":'),
        ("log:4", "[1]"),
        ("log:6", '{"a":2} {"a":3}'),
    ]
    assert parse("jsonl", text, sides=()).tally.dropped == {"malformed": 3}
    with pytest.raises(InputError, match="log:3: not JSON"):
        parse("jsonl", text, on_error="fail")


def test_warnings_are_few_and_cannot_drive_a_terminal(caplog):
    parser = parser_for("jsonl", sides=())
    for _ in range(100):
        parser.parse(memoryview(b"\x1b[2J\n" * 10), False)
    assert parser.tally.dropped == {"malformed": 1000}
    assert len(caplog.records) == 5
    assert "\x1b" not in "".join(caplog.messages)


@pytest.mark.parametrize("odd", ['"twelve"', "true", "[1]"])
def test_a_value_of_another_kind_is_never_converted(odd, caplog):
    text = f'{{"v":{odd},"k":0}}\n{{"v":1}}\n{{"v":2}}\n'
    named = parse("jsonl", text, names=["v"])
    assert named.rows == [{"v": 1}, {"v": 2}]
    assert [(bad["place"], bad["reason"]) for bad in named.bad] == [("log:1", "wrong_type")]
    passing = parse("jsonl", text)
    assert passing.rows == [{"k": 0}, {"v": 1}, {"v": 2}]
    assert passing.tally.noted == {"wrong_type": 1}
    assert 'log:1: "v"' in caplog.text


def test_a_kind_lasts_from_batch_to_batch():
    found = parse(
        "jsonl",
        '{"v":1}\n{"v":"a"}\n{"v":2.5}\n{"v":9007199254740993}\n{"v":3}\n',
        step=1,
        names=["v"],
    )
    assert [repr(row["v"]) for row in found.rows] == ["1", "2.5", "3.0"]
    assert [bad["place"] for bad in found.bad] == ["log:2", "log:4"]


def test_types_say_how_to_read_a_field():
    text = (
        '{"n":"0.5","id":18446744073709551615,"ip":"::1","at":1}\n{"n":"-","id":"x"}\n{"ip":"no"}'
    )
    found = parse(
        "jsonl",
        text,
        names=["ip"],
        types={"n": "number", "id": "text", "ip": "address", "at": "time"},
    )
    assert found.rows == [
        {"n": 0.5, "id": "18446744073709551615", "ip": "::1", "at": "1970-01-01T00:00:01Z"},
        {"id": "x"},
    ]
    assert [bad["place"] for bad in found.bad] == ["log:3"]


def test_the_words_that_python_writes_for_odd_numbers():
    values = [row["v"] for row in parse("jsonl", '{"v":NaN}\n{"v":Infinity}\n{"v":-Infinity}').rows]
    assert math.isnan(values[0])
    assert values[1:] == [math.inf, -math.inf]


def test_only_wanted_fields_are_made():
    parser = parser_for("jsonl", names=["a.b"], everything=False)
    for _ in range(2):
        batch, _ = parser.parse(memoryview(b'{"a":{"b":1,"c":2},"d":3,"ts":4}\n'), False)
        assert batch.to_dicts() == [{"a.b": 1}]


def test_an_overlong_line_is_skipped_in_bounded_memory():
    text = '{"a":1}\n{"a":"' + "x" * 200 + '"}\n{"a":2}\nbad\n'
    found = in_every_split("jsonl", text, max_line=32)
    assert found.rows == [{"a": 1}, {"a": 2}]
    assert [(bad["place"], bad["reason"]) for bad in found.bad] == [
        ("log:2", "too_long"),
        ("log:4", "malformed"),
    ]
    assert parser_for("jsonl", max_line=32).parse(memoryview(b"x" * 40), False)[1] == 40


def test_limits_of_depth_and_width(caplog):
    deep = '{"a":' * 100_000 + "1" + "}" * 100_000
    wide = json.dumps({f"f{n}": n for n in range(1500)} | {"n" * 600: 1})
    found = parse("jsonl", f"{deep}\n{wide}", names=["f1499"])
    assert [bad["place"] for bad in found.bad] == ["log:1"]
    assert found.rows[0]["f1499"] == 1499
    assert len(found.rows[0]) + found.tally.noted["fields_left_out"] == 1501
    assert "left out" in caplog.text


def test_names_that_are_data_make_batches_shorter():
    parser, data = (
        parser_for("jsonl"),
        memoryview(b"".join(b'{"%d":1}\n' % (n % 500) for n in range(6000))),
    )
    parser.parse(data[:6000], False)
    batch, taken = parser.parse(data, False)
    assert taken < len(data)
    assert 2_000_000 < len(batch) * len(batch.columns) < 2_200_000


def test_messages_keep_their_senders_times_and_places():
    senders = Column(Kind.ADDRESS, parse_addresses(["10.0.0.1", "10.0.0.2", "10.0.0.3", "::1"])[0])
    payloads = [b'{"v":1}\n{"v":2,"ts":5}\n', b'{"v":', b"", b'{"v":3}\0']
    parser = parser_for("jsonl", names=["sender"], live=True)
    reading = parser.reading(
        parser.parse_messages(Messages.of(payloads, senders, T0 + np.arange(4) * 10**9))
    )
    assert [(row["v"], row["sender"], row["ts"]) for row in reading.batch.to_dicts()] == [
        (1, "10.0.0.1", "2026-01-05T10:00:00Z"),
        (2, "10.0.0.1", "1970-01-01T00:00:05Z"),
        (3, "::1", "2026-01-05T10:00:03Z"),
    ]
    assert reading.sides["bad"]["place"].to_list() == ["log, from 10.0.0.2"]
    with pytest.raises(ValueError, match="outside its buffer"):
        parser.parse_messages(Messages(memoryview(b"{}"), np.array([1]), np.array([2])))


def test_a_live_line_with_no_time_gets_the_present():
    before = time.time_ns()
    batch, _ = parser_for("jsonl", live=True).parse(memoryview(b"{}\n"), False)
    assert before <= batch["ts"].values[0] <= time.time_ns()
