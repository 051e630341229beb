"""Values as programs write them: numbers in quotes, durations, and long ids."""

import json
import random
from fractions import Fraction

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.formats.texts import parse
from tests.support import run_config

TOTAL = {"type": "aggregate", "input": "log", "metrics": {"sum": {"type": "sum", "field": "took"}}}


def lines_of(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


async def through(path, operator):
    config = {"sources": {"log": {"type": "file", "path": path}}, "operators": {"it": operator}}
    rows, nodes = await run_config(config, "it")
    return rows, nodes["log"]["dropped"]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet"])
async def test_numbers_in_quotes_are_measured(tmp_path, name):
    records = [{"took": took} for took in ("1", "0.25", "-", "", None, "500ms", "slow")]
    if name == "a.parquet":
        pq.write_table(pa.Table.from_pylist(records), tmp_path / name)
    else:
        (tmp_path / name).write_text(lines_of(*records))
    assert await through(tmp_path / name, TOTAL) == ([{"sum": 1.75}], {"wrong_type": 1})


@pytest.mark.parametrize(
    ("where", "paths"),
    [
        ("status >= 500", ["/b"]),
        ("status in [200, 404]", ["/a"]),
        ("took * 1000 > 20", ["/b"]),
        ('status == "200"', ["/a"]),
    ],
)
async def test_an_expression_gets_the_kind_that_it_needs(tmp_path, where, paths):
    (tmp_path / "a.jsonl").write_text(
        lines_of(
            {"path": "/a", "status": "200", "took": "12ms"},
            {"path": "/b", "status": "503", "took": "1.5s"},
        )
    )
    rows, _ = await through(
        tmp_path / "a.jsonl", {"type": "filter", "input": "log", "where": where}
    )
    assert [row["path"] for row in rows] == paths


def test_text_that_only_passes_through_stays_text():
    record = {"zip": "12345", "version": "1.10", "ttl": "30s"}
    assert parse("jsonl", lines_of(record)).rows == [record]
    assert parse("jsonl", '{"v":1}\n{"v":2}\n{"v":"3"}').rows == [{"v": 1}, {"v": 2}, {"v": 3}]


@pytest.mark.parametrize(
    ("spelling", "seconds"),
    [
        ("12ms", 0.012),
        ("1.5s", 1.5),
        ("0.3 ms", 0.0003),
        ("250us", 0.00025),
        ("250\xb5s", 0.00025),
        ("250\u03bcs", 0.00025),
        ("7ns", 7e-9),
        ("1h2m3.5s", 3723.5),
        ("-2min", -120),
        *((odd, None) for odd in ("ms", "12MB", "1s2", "1..2s", "5 ", "1s,2s")),
    ],
)
def test_a_duration_is_seconds(spelling, seconds):
    found = parse("jsonl", lines_of({"v": spelling}), names=["v"], types={"v": "number"})
    assert found.rows == ([] if seconds is None else [{"v": seconds}])


async def test_durations_are_pointed_out(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("k,took\na,250ms\nb,2s\n")
    assert await through(tmp_path / "a.csv", TOTAL) == ([{"sum": 2.25}], {})
    assert "read as seconds" in caplog.text


def test_numbers_close_to_halfway_between_two_floats():
    rng, texts = random.Random(3), []
    for _ in range(20_000):
        halfway = Fraction(2 * rng.randrange(2**52, 2**53) + 1, 2 ** rng.randrange(44, 54))
        decimals = 18 - len(str(int(halfway)))
        digits = str(round(halfway * 10**decimals))
        texts.append(f"{digits[:-decimals]}.{digits[-decimals:]}")
    rows = parse("numbers", "\n".join(texts)).rows
    assert [row["value"] for row in rows] == list(map(float, texts))


@pytest.mark.parametrize("step", [None, 30])
def test_ids_of_20_digits_are_kept(step):
    ids = [7, 2**64 - 1, 2**64 - 2, 12]
    found = parse("jsonl", lines_of(*({"id": each} for each in ids)), step=step)
    assert [int(row["id"]) for row in found.rows] == ids
    assert not found.tally.noted


def test_a_field_that_comes_twice_is_reported(caplog):
    twice = '{"a.b":900,"a":{"b":1}}\n'
    found = parse("jsonl", '{"a":{"b":2}}\n' + twice * 2)
    assert [row["a.b"] for row in found.rows] == [2, 1, 1]
    assert found.tally.noted == {"repeated_field": 2}
    assert 'log:2: "a.b" comes twice' in caplog.text
