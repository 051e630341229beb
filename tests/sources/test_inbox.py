import asyncio
import time
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from threading import Thread
from uuid import UUID

import pytest

from streampipe import ConfigError, Pipeline, metrics, operators, sinks, sources
from streampipe.batch.times import parse_time
from streampipe.sources import Inbox
from tests.support import assert_balanced, collect, rows_of, until

COUNT = {"n": metrics.count()}


def filled(*records, capacity=1000):
    inbox = Inbox(capacity)
    for record in records:
        inbox.put(record)
    inbox.close()
    return inbox


async def test_every_record_from_four_threads_is_counted_or_shed():
    inbox, accepted = Inbox(5000), [0] * 4

    def handle(worker):
        accepted[worker] = sum(inbox.put({"worker": worker}) for _ in range(20_000))

    totals = inbox | operators.aggregate.pipe(by="worker", metrics=COUNT)
    running = asyncio.create_task(collect(totals))
    threads = [Thread(target=handle, args=[worker]) for worker in range(4)]
    for thread in threads:
        thread.start()
    await until(lambda: not any(thread.is_alive() for thread in threads))
    inbox.close()
    counts = {row["worker"]: row["n"] for row in await running}
    assert [counts.get(worker, 0) for worker in range(4)] == accepted
    node = totals.report()["nodes"]["inbox"]
    assert node["in"] == 80_000
    assert node["dropped"].get("inbox_full", 0) == inbox.shed == 80_000 - sum(accepted)
    assert_balanced(totals.report())


async def test_a_record_is_stamped_when_it_is_put_unless_it_has_a_time():
    before, reused = time.time_ns(), {"n": 1}
    inbox = Inbox()
    inbox.put(reused)
    reused["n"], after = 2, time.time_ns()
    inbox.put({"n": 3, "at": 1767607200})
    inbox.close()
    stamped, dated = await collect(sources.inbox(inbox, time="at"))
    assert stamped["n"] == 1
    assert before <= parse_time(stamped["ts"]) <= after
    assert dated["ts"] == "2026-01-05T10:00:00Z"


async def test_a_window_that_lacks_shed_records_is_partial(caplog):
    inbox, batches = Inbox(2), []
    windows = inbox | operators.aggregate.pipe(
        window={"size": "200ms", "idle": "100ms"}, metrics=COUNT
    )
    running = asyncio.create_task(windows.into(sinks.callback(batches.append)))

    async def marks_of_burst(size):
        """The burst's rows: whether each is partial."""
        batches.clear()
        kept = sum(inbox.put(1) for _ in range(size))
        await until(lambda: sum(row["n"] for row in rows_of(batches)) == kept)
        return [bool(row.get("partial")) for row in rows_of(batches)]

    await marks_of_burst(1)  # the run began within this window
    assert await marks_of_burst(1) == [False]
    for _ in range(5):  # a burst may straddle two windows
        if any(await marks_of_burst(10)):
            break
    else:
        pytest.fail("no row was marked")
    inbox.close()
    await running
    assert "some were shed" in caplog.text


class Unreadable(dict):
    def items(self):
        raise RuntimeError("no")


@dataclass
class Request:
    status: int
    ms: float


def circular():
    record = {"status": 200}
    record["self"] = record
    return record


BAD_VALUES = [object(), b"x", [1], datetime(9999, 1, 1), 10**5000, {1, 2}]
BAD = [
    *({"status": value, "ms": 1} for value in BAD_VALUES),
    *({"status": 200, "ms": value} for value in [*BAD_VALUES, "slow", Decimal("sNaN")]),
    {"status": "timeout", "ms": 1},
    {"status": 200, "ms": 1, "ts": [1]},
    circular(),
    Unreadable(),
]


@pytest.mark.parametrize("bad", BAD, ids=range(len(BAD)))
@pytest.mark.parametrize("place", ["first", "in the batch", "in a batch of its own"])
async def test_a_bad_record_is_counted_and_the_stream_goes_on(bad, place, caplog):
    inbox = Inbox()
    totals = (
        inbox
        | operators.filter.pipe("status < 500")
        | operators.aggregate.pipe(
            window="1000d", by="status", metrics={"ms": metrics.sum("ms"), **COUNT}
        )
    )
    running = asyncio.create_task(collect(totals))
    records = [{"status": 200, "ms": 1.5}, Request(200, 2)]
    records.insert(place != "first", bad)
    for record in records:
        inbox.put(record)
        await until(lambda: place == "in the batch" or not inbox.waiting)
    inbox.close()
    assert [(row["status"], row["n"], row["ms"]) for row in await running] == [(200, 2, 3.5)]
    assert sum(totals.report()["nodes"]["inbox"]["dropped"].values()) == 1
    assert "a record is skipped" in caplog.text
    assert_balanced(totals.report())


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["timeout", 200, True], ["200", "True", "timeout"]),
        ([2**64 - 1, 5], [str(2**64 - 1), "5"]),
        ([UUID(int=1), ("a", 80)], [str(UUID(int=1)), '["a", 80]']),
    ],
)
async def test_keys_that_can_be_text_are_kept(keys, expected):
    inbox = filled(*({"key": key} for key in keys))
    rows = await collect(inbox | operators.aggregate.pipe(by="key", metrics=COUNT))
    assert [row["key"] for row in rows] == expected


@pytest.mark.parametrize(("condition", "bad"), [("a + b > 0", "x"), ("a & 1", 1.5)])
async def test_a_first_record_that_would_fail_an_expression_is_dropped(condition, bad):
    rows = await collect(
        filled({"a": bad, "b": 2}, {"a": 1, "b": 2}) | operators.filter.pipe(condition)
    )
    assert [row["a"] for row in rows] == [1]


async def test_a_stop_takes_what_is_waiting_and_leaves_the_rest_for_the_next_run():
    inbox = Inbox()
    total = inbox | operators.aggregate.pipe(metrics=COUNT)
    for count in (5000, 3):
        for _ in range(count):
            inbox.put({})
        running = asyncio.create_task(collect(total))
        total.stop()
        assert (await running)[0]["n"] == count


async def test_a_closed_inbox_refuses_and_a_pipeline_reads_one():
    inbox, batches = filled(1, 2), []
    assert (inbox.put(3), inbox.shed) == (False, 1)
    pipeline = Pipeline.from_dict({"sources": {"in": {"type": "inbox", "inbox": inbox}}})
    await pipeline.add_sink("out", sinks.callback(batches.append), input="in").run()
    assert [row["value"] for row in rows_of(batches)] == [1, 2]


async def test_mistakes_are_named():
    with pytest.raises(ConfigError, match="capacity"):
        Inbox(0)
    inbox = Inbox()
    inbox.put(1)
    async with sources.inbox(inbox).stream() as batches:
        await anext(batches)
        with pytest.raises(ConfigError, match="another run is reading"):
            await sources.inbox(inbox)
