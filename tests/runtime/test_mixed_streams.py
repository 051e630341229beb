"""Chains in which aiostream's operators, or a program's generators, stand among ours."""

import asyncio
import gzip
import time

import numpy as np
import pytest
from aiostream import pipe, stream, streamcontext

from streampipe import Batch, Column, Kind, NodeError, metrics, operators, sinks, sources
from streampipe.component import Reading, Source, SourceSpec, Tally
from streampipe.runtime.streams import BatchStream
from streampipe.sources.embedded.upstream import survey
from tests.support import (
    SECOND,
    T0,
    assert_balanced,
    collect,
    pcap_bytes,
    rows_of,
    udp_frame,
    until,
)

COUNT = {"n": metrics.count()}


async def slowly(batch):
    await asyncio.sleep(0.01)
    return batch


async def passing(source):
    async with streamcontext(source) as batches:
        async for batch in batches:
            yield await slowly(batch)


async def silence():
    await asyncio.Event().wait()
    yield


async def some_then_silence(count=218):
    for number in range(count):
        yield {"ts": time.time(), "n": number}
    await asyncio.Event().wait()


BETWEEN = {
    "map": lambda head: head | pipe.map(lambda batch: batch),
    "async map": lambda head: head | pipe.map(slowly),
    "two": lambda head: head | pipe.filter(len) | pipe.map(lambda batch: batch.to_pandas()),
    "called": lambda head: stream.map(head, slowly, task_limit=1),
    "generator": passing,
    "merged with silence": lambda head: stream.merge(head, silence()),
    "twice": lambda head: (
        head | pipe.map(slowly) | operators.filter.pipe("n >= 0") | pipe.map(slowly)
    ),
}


def held_by_reorder(chain):
    return chain.report()["nodes"].get("reorder", {}).get("in") == 218


def head():
    return sources.records(some_then_silence(), time="ts") | operators.reorder.pipe(t=125)


@pytest.mark.parametrize("between", BETWEEN)
async def test_a_stop_drains_through_and_the_report_covers_both_sides(between):
    total = BETWEEN[between](head()) | operators.aggregate.pipe(metrics=COUNT)
    running = asyncio.create_task(collect(total))
    await until(lambda: held_by_reorder(total))
    total.stop()
    assert await running == [{"n": 218, "partial": True}]
    nodes = total.report()["nodes"]
    assert nodes["reorder"]["out"] == nodes["aggregate"]["in"] == 218
    assert all(each in nodes for node in nodes.values() for each in node["inputs"])
    assert_balanced(total.report())
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_a_stop_outlasts_a_function_that_is_slower_than_a_source_may_be(caplog):
    async def very_slowly(batch):
        await asyncio.sleep(5.5)
        return batch

    total = head() | pipe.map(very_slowly) | operators.aggregate.pipe(metrics=COUNT)
    running = asyncio.create_task(collect(total))
    await until(lambda: held_by_reorder(total))
    total.stop()
    assert (await running)[0]["n"] == 218
    assert not caplog.text


async def test_a_stop_spares_a_stream_that_a_generator_runs_for_each_batch():
    async def counting(source):
        async with source.stream() as batches:
            async for batch in batches:
                yield await (batch.to_dicts() | operators.aggregate.pipe(metrics=COUNT))

    total = counting(head()) | operators.aggregate.pipe(metrics={"n": metrics.sum("n")})
    running = asyncio.create_task(collect(total))
    await until(lambda: held_by_reorder(total))
    total.stop()
    assert (await running)[0]["n"] == 218


async def test_a_chain_that_ends_in_aiostream_stops_and_reports():
    sizes = head() | pipe.map(len) | pipe.accumulate()
    running = asyncio.ensure_future(sizes)
    await until(lambda: held_by_reorder(sizes))
    sizes.stop()
    assert await running == sizes.report()["nodes"]["reorder"]["out"] == 218


async def test_stopping_the_first_half_marks_the_rows_of_the_second():
    first = head()
    total = first | pipe.map(slowly) | operators.aggregate.pipe(metrics=COUNT)
    running = asyncio.create_task(collect(total))
    await until(lambda: held_by_reorder(total))
    first.stop()
    assert await running == [{"n": 218, "partial": True}]


async def test_a_stop_ends_a_chain_that_would_start_runs_for_ever():
    total = sources.records([1, 2]) | pipe.cycle() | operators.aggregate.pipe(metrics=COUNT)
    running = asyncio.create_task(collect(total))
    await until(lambda: total.report()["nodes"].get("aggregate", {}).get("in", 0) > 100)
    total.stop()
    assert (await running)[0]["partial"]
    assert len(total.report()["nodes"]) < 110


async def test_a_wait_makes_nothing_late():
    start = time.time() // 1 - 600

    async def live(passed):
        yield {"at": start}
        await passed.wait()
        yield {"at": start}

    async def windows(is_live, between):
        passed = asyncio.Event()

        async def slow_the_second_time(batch):
            await asyncio.sleep(2.5 if passed.is_set() else 0)
            passed.set()
            return batch

        items = live(passed) if is_live else [{"at": start}] * 2
        chain = between(sources.records(items, time="at", batch_size=1), slow_the_second_time)
        return await collect(chain | operators.aggregate.pipe(window="100ms", metrics=COUNT))

    def mapped(source, function):
        return source | pipe.map(function)

    async def looped(source, function):
        async with source.stream() as batches:
            async for batch in batches:
                yield await function(batch)

    cases = [windows(is_live, how) for is_live in (False, True) for how in (mapped, looped)]
    assert [[row["n"] for row in rows] for rows in await asyncio.gather(*cases)] == [[2]] * 4


async def test_silence_still_closes_a_window_behind_aiostream():
    windows = (
        sources.records(some_then_silence(3), time="ts")
        | pipe.map(slowly)
        | operators.aggregate.pipe(window={"size": "100ms", "idle": "100ms"}, metrics=COUNT)
    )
    async with windows.stream() as batches:
        assert (await anext(batches))["n"].values[0] > 0


def log_lines(times):
    return "".join(f'{{"ts": {1767607200 + each}, "pad": "{each * 7919}"}}\n' for each in times)


async def test_windows_wait_for_the_end_of_finished_files(tmp_path):
    for host in "ab":
        (tmp_path / f"{host}.jsonl").write_text(log_lines(range(600)))
    files, count = (
        sources.file(tmp_path / "*.jsonl"),
        operators.aggregate.pipe(window="1m", metrics=COUNT),
    )
    rows = await collect(files | pipe.map(slowly) | count)
    assert [row["n"] for row in rows] == [120] * 10
    assert rows == await collect(files | count)


async def test_a_cut_file_gives_its_windows_and_marks_the_last(tmp_path):
    whole = gzip.compress(log_lines(range(20_000)).encode())
    (path := tmp_path / "cut.jsonl.gz").write_bytes(whole[: len(whole) // 2])
    count = operators.aggregate.pipe(window="1h", metrics=COUNT)
    rows = await collect(sources.file(path) | pipe.filter(len) | count)
    assert [bool(row.get("partial")) for row in rows] == [False, False, True]
    assert rows == await collect(sources.file(path) | count)


async def test_a_damaged_file_gives_the_same_rows_and_error_as_with_nothing_between(tmp_path):
    frames = pcap_bytes((T0 + second * SECOND, udp_frame()) for second in range(150))
    (tmp_path / "a.pcap").write_bytes(frames)
    (tmp_path / "b.pcap").write_bytes(b"no capture at all, but long enough to hold a header")

    async def outcome(source):
        batches = []
        chain = source | operators.aggregate.pipe(window="1m", metrics=COUNT)
        with pytest.raises(NodeError, match=r"b\.pcap") as caught:
            await chain.into(sinks.callback(batches.append))
        return rows_of(batches), str(caught.value)

    files = sources.pcap(tmp_path / "*.pcap")
    rows, error = await outcome(files | pipe.filter(len))
    assert rows[-1]["partial"]
    assert (rows, error) == await outcome(files)


def test_the_survey_sees_through_this_version_of_aiostream():
    a, b = sources.traffic(), sources.numbers()
    found = survey(a | pipe.map(len) | pipe.merge(b))
    assert (found.streams, found.closed, found.one_for_one) == ([a, b], True, True)
    assert not survey((a + b)[:3]).one_for_one
    assert not survey(a | pipe.merge(stream.count())).closed
    assert not survey(a | pipe.flatmap(stream.repeat)).closed


async def test_drops_by_the_kernel_mark_a_window_of_the_later_run():
    now = time.time_ns()

    class Lossy(Source):
        async def read(self):
            for age, lost in ((50, 0), (10, 0), (5, 3)):
                tally = Tally()
                tally.drop("kernel", lost)
                times = Column(Kind.TIME, np.array([now - age * SECOND]))
                yield Reading(Batch({"ts": times}), tally=tally)

    class LossySpec(SourceSpec):
        def build(self, context):
            return Lossy()

    count = operators.aggregate.pipe(window="1s", metrics=COUNT)
    rows = await collect(BatchStream([LossySpec()]) | pipe.map(slowly) | count)
    assert [bool(row.get("partial")) for row in rows] == [False, True, True]
