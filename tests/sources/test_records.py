import asyncio
from collections import namedtuple
from dataclasses import make_dataclass
from datetime import UTC, datetime
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest

from streampipe import ConfigError, NodeError, metrics, operators, sources
from tests.support import collect


async def test_numbers_dicts_and_arrays():
    assert await collect(sources.records([1, 2.5])) == [{"value": 1}, {"value": 2.5}]
    assert await collect(sources.records(np.arange(3), batch_size=2)) == [
        {"value": n} for n in range(3)
    ]
    rows = await collect(sources.records(iter([{"a": {"b": 1}}, {"c": "x"}])))
    assert rows == [{"a.b": 1, "c": None}, {"a.b": None, "c": "x"}]


@pytest.mark.parametrize(
    "time",
    [
        1767607200.25,
        1767607200250,
        1767607200250000,
        1767607200250000000,
        "2026-01-05T11:00:00.25+01:00",
        datetime(2026, 1, 5, 10, 0, 0, 250000, UTC),
    ],
)
async def test_times(time):
    (row,) = await collect(sources.records([{"at": time}], time="at"))
    assert row["ts"] == "2026-01-05T10:00:00.250Z"


async def test_a_slow_async_iterable_is_not_held_back_and_is_closed():
    closed = asyncio.Event()

    async def one_then_silence():
        try:
            yield 7
            await asyncio.Event().wait()
        finally:
            closed.set()

    async with sources.records(one_then_silence()).stream() as batches:
        assert (await anext(batches)).to_dicts() == [{"value": 7}]
    assert closed.is_set()


async def test_a_fast_async_iterable_loses_nothing():
    async def numbers():
        for number in range(1000):
            yield number

    rows = await collect(sources.records(numbers(), batch_size=64))
    assert [row["value"] for row in rows] == list(range(1000))


async def test_mistakes_are_named():
    with pytest.raises(ConfigError, match="items: give a list"):
        sources.records("abc")
    with pytest.raises(NodeError, match='"a" mixes integers and text'):
        await collect(sources.records([{"a": 1}, {"a": "1"}]))


async def test_a_field_that_nothing_reads_may_hold_anything():
    items = [{"id": object(), "v": 1}, {"id": "a", "v": 2}]
    total = sources.records(items) | operators.aggregate.pipe(metrics={"v": metrics.sum("v")})
    assert await collect(total) == [{"v": 3}]


async def test_a_table_gives_its_rows():
    assert await collect(sources.records(pyarrow.table({"a": [1, 2]}))) == [{"a": 1}, {"a": 2}]


async def test_a_live_stream_outlasts_a_value_that_is_no_number(caplog):
    async def arriving():
        for ms in (12.5, "timeout", 3.0):
            yield {"ms": ms}

    total = sources.records(arriving()) | operators.aggregate.pipe(
        metrics={"ms": metrics.sum("ms")}
    )
    assert await collect(total) == [{"ms": 15.5}]
    assert total.report()["nodes"]["records"]["dropped"] == {"wrong_type": 1}
    assert "\"ms\" is 'timeout'" in caplog.text


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pyarrow.record_batch])
async def test_several_frames_give_their_rows(make):
    frames = [make({"a": [1, 2]}), make({"a": [3]})]

    async def arriving():
        for frame in frames:
            yield frame

    for items in (frames, iter(frames), arriving()):
        assert await collect(sources.records(items)) == [{"a": 1}, {"a": 2}, {"a": 3}]


async def test_a_column_of_a_frame_that_nothing_reads_may_hold_anything():
    frame = pd.DataFrame({"id": [object(), "a"], "v": [1, 2]})
    total = operators.aggregate.pipe(metrics={"v": metrics.sum("v")})
    assert await collect(frame | total) == [{"v": 3}]
    with pytest.raises(NodeError, match='"id" holds a object'):
        await sources.records(frame)


async def test_dataclasses_and_named_tuples_give_their_fields():
    items = [make_dataclass("A", ["v"])(1), namedtuple("B", "v")(2)]
    assert await collect(sources.records(items)) == [{"v": 1}, {"v": 2}]


async def test_uuids_and_tuples_are_keys():
    items = [{"id": UUID(int=1), "peer": ("a", 80)}] * 2
    counts = items | operators.aggregate.pipe(by=["id", "peer"], metrics={"n": metrics.count()})
    assert await collect(counts) == [{"id": str(UUID(int=1)), "peer": '["a", 80]', "n": 2}]


async def test_any_iterable_can_stand_on_the_left_of_a_pipe():
    async def arriving():
        yield 1
        yield 2

    frames = [make({"value": [1, 2]}) for make in (pd.DataFrame, pl.DataFrame, pyarrow.table)]
    for left in (arriving(), (n for n in (1, 2)), [1, 2], np.array([1, 2]), *frames):
        assert await collect(left | operators.filter.pipe("value > 1")) == [{"value": 2}]


@pytest.mark.parametrize("batch_size", [1, 100])
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ([200, "timeout", 200, None, "200"], {"200": 3, "timeout": 1, None: 1}),
        ([5, 2**64 - 1, 2**64 - 2, 5], {"5": 2, str(2**64 - 1): 1, str(2**64 - 2): 1}),
        ([float("nan"), "a", 1], {None: 1, "a": 1, "1": 1}),
    ],
)
async def test_a_key_that_turns_to_text_loses_no_record(keys, expected, live, batch_size):
    records = [{"key": key} for key in keys]

    async def arriving():
        for record in records:
            yield record

    source = sources.records(arriving() if live else records, batch_size=batch_size)
    counts = source | operators.aggregate.pipe(by="key", metrics={"n": metrics.count()})
    assert {row["key"]: row["n"] for row in await collect(counts)} == expected
    measures = {"top": metrics.top("key"), "keys": metrics.distinct("key")}
    source = sources.records(arriving() if live else records, batch_size=batch_size)
    (row,) = await collect(source | operators.aggregate.pipe(metrics=measures))
    present = {key: count for key, count in expected.items() if key}
    assert {each["key"]: each["value"] for each in row["top"]} == present
    assert row["keys"]["value"] == len(present)
