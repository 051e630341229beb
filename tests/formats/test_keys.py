"""A key keeps its spelling, however late the first odd one comes."""

from collections import Counter

import pyarrow.parquet as pq
import pytest

from streampipe import Batch, Pipeline
from streampipe.batch.column import MixedText
from streampipe.component.state import pack, unpack
from tests.formats.texts import parser_for
from tests.support import run_config

COUNT = {"n": {"type": "count"}}


def config(folder, *files, suffix="csv", **aggregate):
    """Each list of keys is a file, and so a batch, of its own. Each record is a second later."""
    seconds = iter(range(1_767_607_200, 2 << 30))
    for number, keys in enumerate(files):
        line = "{},{}\n" if suffix == "csv" else '{{"ts":{},"k":{}}}\n'
        text = "".join(line.format(next(seconds), key) for key in keys)
        (folder / f"{number}.{suffix}").write_text("ts,k\n" * (suffix == "csv") + text)
    return {
        "sources": {"log": {"type": "file", "path": str(folder / f"*.{suffix}")}},
        "operators": {"it": {"type": "aggregate", "input": "log", **aggregate}},
    }


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("first", "then"),
    [
        (["7", "8", "7"], ["007", "7"]),
        (["1.1", "1.2", "1.1"], ["1.10", "1.1"]),
        (["200", "200", "404"], ["timeout", "200"]),
        (["49", "49"], ["+49", "49"]),
        (["1", "2"], ["18446744073709551615", "18446744073709551614", "1"]),
    ],
)
async def test_groups_go_by_spelling(tmp_path, first, then, apart):
    files = [first, then, first] if apart else [first + then + first]
    rows, nodes = await run_config(config(tmp_path, *files, by="k", metrics=COUNT), "it")
    assert [(row["k"], row["n"]) for row in rows] == sorted(Counter(first * 2 + then).items())
    assert not nodes["log"]["dropped"]


async def test_plain_numbers_stay_numbers(tmp_path):
    files = ["1", "2.5", "-3"], ["1.0", "NA", "2.5"]
    rows, _ = await run_config(config(tmp_path, *files, by="k", metrics=COUNT), "it")
    assert [(row["k"], row["n"]) for row in rows] == [(-3, 1), (1, 2), (2.5, 2), (None, 1)]


async def test_json_keys_of_two_kinds(tmp_path):
    files = ["200", "null"], ['"200"', '"timeout"', "200"]
    given = config(tmp_path, *files, suffix="jsonl", by="k", metrics=COUNT)
    rows, _ = await run_config(given, "it")
    assert [(row["k"], row["n"]) for row in rows] == [("200", 3), ("timeout", 1), (None, 1)]


@pytest.mark.parametrize("window", [None, {"size": "8s", "slide": "2s"}])
async def test_sketches_of_keys_go_on_across_the_turn(tmp_path, window):
    files = ["7", "7", "8", "NA"], ["007", "7", "NA", "8"]
    metrics = {
        "all": {"type": "count"},
        "different": {"type": "distinct", "field": "k"},
        "top": {"type": "top", "field": "k"},
    }
    rows, _ = await run_config(config(tmp_path, *files, metrics=metrics, window=window), "it")
    [whole] = [row for row in rows if row["all"] == 8]
    assert whole["different"]["value"] == 3
    assert {each["key"]: each["value"] for each in whole["top"]} == {"7": 3, "8": 2, "007": 1}


async def test_a_sliding_window_joins_panes_from_both_sides(tmp_path):
    files, window = [["7", "7"], ["007", "7"]], {"size": "4s", "slide": "2s"}
    rows, _ = await run_config(config(tmp_path, *files, by="k", metrics=COUNT, window=window), "it")
    both = [row for row in rows if row["window_start"].endswith("10:00:00Z")]
    assert [(row["k"], row["n"]) for row in both] == [("007", 1), ("7", 3)]


def test_the_turn_is_saved():
    parser = parser_for("csv")
    before, _ = parser.parse(memoryview(b"k\n7\n"), False)
    turning, _ = parser.parse(memoryview(b"007\n"), False)
    (resumed := parser_for("csv")).restore(unpack(pack(parser.save())))
    after, _ = resumed.parse(memoryview(b"8\n"), False)
    column = unpack(pack(Batch.concat([before, turning, after])))["k"]
    assert isinstance(column, MixedText)
    assert (column.to_list(), column.numbers.to_list()) == (["7", "007", "8"], [7, None, 8])


async def test_a_parquet_column_turns_too(tmp_path):
    given = config(tmp_path, ["7"] * 140_000, ["007"])
    out = {"type": "parquet", "input": "log", "path": tmp_path / "out.parquet"}
    await Pipeline.from_dict({"sources": given["sources"], "sinks": {"out": out}}).run()
    assert Counter(pq.read_table(out["path"])["k"].to_pylist()) == {"7": 140_000, "007": 1}


async def test_an_alert_goes_on_firing_across_the_turn(tmp_path):
    metrics = COUNT | {"order": {"type": "order", "field": "k"}}
    window = {"size": "2s", "lateness": "0s"}
    files = ["7"] * 4, ["007", "7"], ["8", "8"], ["8", "8"]
    given = config(tmp_path, *files, by="k", metrics=metrics, window=window)
    given["operators"]["alarm"] = {"type": "alert", "input": "it", "when": "n > 0"}
    events, _ = await run_config(given, "alarm")
    assert [(str(each["k"]), each["state"]) for each in events] == [
        ("7", "firing"),
        ("007", "firing"),
        ("8", "firing"),
        ("7", "resolved"),
        ("007", "resolved"),
    ]
