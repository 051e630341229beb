import asyncio
import time
import traceback

import pandas as pd
import polars as pl
import pytest

from streampipe import ConfigError, NodeError, Pipeline, metrics, operators, sinks, sources
from tests.support import assert_balanced, collect, rows_of, until

COUNT = {"n": metrics.count()}


def numbers(count=10):
    return sources.records([{"n": n} for n in range(count)], batch_size=4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda batch: batch,
        lambda batch: batch.to_arrow(),
        lambda batch: {"n": batch["n"].values},
        lambda batch: {"n": batch["n"].to_list()},
        lambda batch: batch.to_dicts(),
        lambda batch: iter(batch.to_dicts()),
        lambda batch: pd.DataFrame(batch.to_dicts()),
        lambda batch: pl.DataFrame(batch.to_dicts()),
    ],
)
@pytest.mark.parametrize("waits", [False, True])
async def test_what_the_function_returns_gives_its_rows_in_order(convert, waits):
    async def later(batch):
        await asyncio.sleep(0.02 if batch["n"].values[0] == 0 else 0)
        return convert(batch)

    mapped = numbers() | operators.map.pipe(later if waits else convert)
    assert await collect(mapped) == [{"n": n} for n in range(10)]
    assert mapped.report()["nodes"]["map"]["out"] == 10


async def test_the_account_follows_a_function_that_drops_and_adds():
    results = iter([None, [{"n": 1}] * 7, {"n": 2}])
    mapped = numbers() | operators.map.pipe(lambda _: next(results))
    assert len(await collect(mapped)) == 8
    node = mapped.report()["nodes"]["map"]
    assert (node["in"], node["produced"], node["dropped"]) == (10, 3, {"filtered": 5})
    assert_balanced(mapped.report())


async def test_a_stop_drains_through_a_function_that_is_waiting():
    release = asyncio.Event()

    async def waiting(batch):
        await release.wait()
        return batch

    total = (
        sources.traffic(packets=10**12)
        | operators.reorder.pipe(t=100)
        | operators.map.pipe(waiting)
        | operators.aggregate.pipe(metrics=COUNT)
    )
    running = asyncio.create_task(collect(total))
    await until(lambda: total.report()["nodes"].get("map", {}).get("held"))
    assert_balanced(total.report())
    total.stop()
    release.set()
    (row,) = await running
    assert row["n"] == total.report()["nodes"]["traffic"]["out"] > 0
    assert_balanced(total.report())


async def test_waiting_makes_nothing_late_on_a_live_stream():
    start, second = time.time() - 600, asyncio.Event()

    async def arriving():
        yield {"at": start}
        await second.wait()
        yield {"at": start}

    calls = []

    async def slow_once(batch):
        calls.append(batch)
        if len(calls) == 2:
            await asyncio.sleep(2.5)
        second.set()
        return batch

    windows = (
        sources.records(arriving(), time="at")
        | operators.map.pipe(slow_once)
        | operators.aggregate.pipe(window="100ms", metrics=COUNT)
    )
    assert [row["n"] for row in await collect(windows)] == [2]


async def test_an_exception_names_the_node_and_keeps_its_traceback():
    def faulty(batch):
        return 1 / 0

    with pytest.raises(NodeError, match="map-2: ZeroDivisionError") as caught:
        await (numbers() | operators.map.pipe(lambda batch: batch) | operators.map.pipe(faulty))
    assert traceback.extract_tb(caught.value.__cause__.__traceback__)[-1].name == "faulty"


async def test_the_parts_of_a_result_can_be_read_after_it(caplog):
    rows = await collect(
        numbers()
        | operators.aggregate.pipe(metrics={"size": metrics.quantiles("n")})
        | operators.map.pipe(lambda batch: batch)
        | operators.derive.pipe({"top": "size.p99"})
    )
    assert (rows[0]["top"], caplog.text) == (9, "")


async def test_a_failed_run_inside_the_function_is_blamed_on_the_function():
    with pytest.raises(NodeError, match="map: pcap: nowhere"):
        await (numbers() | operators.map.pipe(lambda _: sources.pcap("nowhere")))


async def test_mistakes_are_named():
    with pytest.raises(ConfigError, match="give a function"):
        operators.map.pipe("length * 8")
    with pytest.raises(ConfigError, match='Did you mean "length"'):
        sources.traffic() | operators.map.pipe(print, reads="lenght")
    with pytest.raises(NodeError, match="map: expected a batch"):
        await (numbers() | operators.map.pipe(len))


async def test_it_is_a_node_of_a_checkpointed_pipeline(tmp_path):
    async def run(count):
        batches = []
        config = {
            "sources": {"in": {"type": "records", "items": iter(range(count))}},
            "operators": {"mine": {"type": "map", "input": "in", "function": lambda batch: batch}},
            "checkpoint": {"path": tmp_path},
        }
        pipeline = Pipeline.from_dict(config)
        report = await pipeline.add_sink("out", sinks.callback(batches.append), input="mine").run()
        return [row["value"] for row in rows_of(batches)], report["nodes"]["mine"]["in"]

    assert await run(3) == ([0, 1, 2], 3)
    assert await run(5) == ([3, 4], 5)
