import csv
import math

from streampipe import metrics, operators, sinks, sources
from tests.support import json_lines

NASTY = "=cmd|'x'\x1b[2J,\"\n"


async def written(tmp_path, sink, stream, **options):
    await stream.into(sink(tmp_path / "new" / "out", **options))
    return (tmp_path / "new" / "out").read_text()


def results():
    return sources.records(
        [{"host": NASTY, "ms": n} for n in range(1, 5)]
    ) | operators.aggregate.pipe(
        by="host", metrics={"ms": metrics.quantiles("ms", q=0.5), "kinds": metrics.distinct("ms")}
    )


async def test_jsonl_keeps_what_json_cannot_spell(tmp_path):
    text = await written(tmp_path, sinks.jsonl, sources.records([math.inf, math.nan, 1.5]))
    assert json_lines(text) == [{"value": "Infinity"}, {"value": None}, {"value": 1.5}]
    text = await written(tmp_path, sinks.jsonl, sources.records(["\ud800"]), append=True)
    assert json_lines(text)[2:] == [{"value": 1.5}, {"value": "\ud800"}]


async def test_csv_spreads_estimates_and_defuses_formulas(tmp_path):
    await written(tmp_path, sinks.csv, results())
    text = await written(tmp_path, sinks.csv, results(), append=True)
    first, second = csv.DictReader(text.splitlines(keepends=True))
    assert first == second
    assert (first["host"], first["ms.p50"], first["kinds.upper"], first["partial"]) == (
        "'" + NASTY,
        "2",
        "4",
        "",
    )


async def test_csv_says_when_a_late_column_has_no_room(tmp_path, caplog):
    text = await written(tmp_path, sinks.csv, sources.records([{"a": -1}, {"b": 2}], batch_size=1))
    assert text.split() == ["a", "-1", '""']
    assert "no room for b" in caplog.text


async def test_the_table_cannot_drive_a_terminal(tmp_path):
    header, row = (await written(tmp_path, sinks.table, results())).splitlines()
    assert header.split() == ["host", "ms", "kinds"]
    assert row.split() == ["=cmd|'x'\\x1b[2J,\"\\n", "p50", "2", "4"]
