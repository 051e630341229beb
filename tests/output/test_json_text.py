import json
from ipaddress import ip_address

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import object_array
from streampipe.batch.encoded import EncodedColumn
from streampipe.output.json_text import json_line, json_lines, json_text

INTEGERS = st.integers(-(2**63), 2**63 - 1)
FINITE = st.floats(allow_nan=False, allow_infinity=False)
FIELDS = {
    "integer": INTEGERS,
    "float": FINITE,
    "flag": st.booleans(),
    'te"xt\n': st.text(st.characters()),
    "nested": st.lists(st.integers() | FINITE | st.none() | st.text(), max_size=3),
}


def parsed(batch):
    return [json.loads(line) for line in json_lines(batch)]


@given(st.lists(st.fixed_dictionaries({k: v | st.none() for k, v in FIELDS.items()}), max_size=9))
def test_records_read_back_as_they_were(records):
    assert parsed(Batch.from_dicts(records)) == records


def test_integers_of_every_length_and_width():
    numbers = [sign * (10**n + step) for n in range(19) for step in (-1, 0) for sign in (1, -1)]
    numbers += [-(2**63), 2**63 - 1]
    assert json_lines(Batch({"n": numbers})) == [b'{"n":%d}' % n for n in numbers]
    narrow = Column(Kind.INTEGER, np.array([0, 7, 65535], np.uint16)[::-1])
    assert json_text(Batch({"n": narrow})) == b'{"n":65535}\n{"n":7}\n{"n":0}\n'


def test_times_agree_with_numpy():
    times = np.random.default_rng(0).integers(1 - 2**63, 2**63, 20_000)
    days = np.arange(-106_000, 106_000) * 86_400 * 10**9
    times = np.concatenate(
        [times, times // 1000 * 1000, days, days - 10**6, [1 - 2**63, 2**63 - 1]]
    )
    expected = [
        text.removesuffix("000").removesuffix("000").removesuffix(".000") + "Z"
        for text in np.datetime_as_string(times.view("datetime64[ns]")).tolist()
    ]
    column = Column(Kind.TIME, times)
    assert column.to_list() == expected
    assert json_lines(Batch({"t": column})) == [f'{{"t":"{text}"}}'.encode() for text in expected]


def test_addresses_and_their_gaps():
    texts = ["0.0.0.0", "192.0.2.255", "::", None, "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"]
    found = parsed(Batch({"a": Column(Kind.ADDRESS, *parse_addresses(texts))}))
    assert found == [{"a": text and str(ip_address(text))} for text in texts]


def test_infinity_is_text_at_any_depth():
    batch = Batch({"x": [np.inf, np.nan], "deep": [[[-np.inf, None]], [np.nan]]})
    expected = [{"x": "Infinity", "deep": [["-Infinity", None]]}, {"x": None, "deep": [None]}]
    assert parsed(batch) == expected


def test_no_rows_and_no_columns():
    assert json_text(Batch({"n": []})) == b""
    assert json_text(Batch(rows=2)) == b"{}\n{}\n"


def test_nulls_can_be_left_out():
    batch = Batch({"a": [1, None, None], "b": [np.nan, 2.5, None], "c": ["x,", None, None]})
    assert json_text(batch, nulls=False) == b'{"a":1,"c":"x,"}\n{"b":2.5}\n{}\n'


def test_a_column_of_floats_is_spelled_as_single_floats_are():
    floats = np.random.default_rng(0).integers(2**62, size=5000).view(np.float64)
    floats = np.concatenate([floats, 10.0 ** np.arange(-30, 30), [0.0, -0.0, np.nan]])[::-1]
    assert json_lines(Batch({"x": floats})) == [json_line({"x": x}) for x in floats.tolist()]


def test_any_rows_can_be_taken_from_results_that_are_json_already():
    column = EncodedColumn.joined(Kind.NESTED, b'[1]{"a":2}[]', np.array([3, 10, 12]))
    for rows in (slice(1, None), np.array([2, 0, 2]), np.array([True, False, True]), slice(0)):
        expected = object_array([[1], {"a": 2}, []])[rows].tolist()
        assert column[rows].to_list() == expected
        assert parsed(Batch({"x": column[rows]})) == [{"x": each} for each in expected]
