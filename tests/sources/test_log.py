import asyncio
import re

import pytest

from streampipe import Pipeline
from streampipe.batch.arrays import INT64_MIN
from streampipe.component import Context
from streampipe.errors import ConfigError, InputError
from streampipe.sources.partitions.clocks import PartitionClocks
from streampipe.sources.partitions.log import Log, log
from streampipe.sources.partitions.memory_log import MemoryLog
from tests.live import COUNT, SHORT_WINDOWS, running
from tests.support import SECOND, T0, collect, run_config


def filled(count, **options):
    made = MemoryLog(**options)
    for i in range(count):
        made.append({"i": i})
    return made


async def replay(source, **options):
    return sorted(row["i"] for row in await collect(log(source, stop_at_end=True, **options)))


def test_offsets_keys_and_retention():
    events = MemoryLog(partitions=3, retain=4)
    places = [events.append(str(i), key="a") for i in range(6)]
    partition = places[0][0]
    assert places == [(partition, offset) for offset in range(6)]
    assert events.extent(partition) == (2, 6)
    for offset in range(8):
        for limit in (1, 3, 10):
            found = [entry.offset for entry in events.read(partition, offset, limit)]
            assert found == list(range(max(offset, 2), 6))[:limit]
    with pytest.raises(ValueError, match="no partition 3"):
        events.append("x", partition=3)


async def test_groups_resume_and_can_be_rewound():
    events = filled(20_000, partitions=2)
    assert await replay(events, group="a") == list(range(20_000))
    assert await replay(events, group="a") == []
    assert await replay(events, group="b", partitions=[1]) == list(range(1, 20_000, 2))
    events.commit("a", {0: 9998})
    assert await replay(events, group="a") == [19_996, 19_998]
    assert await replay(events, start="latest") == []


async def test_messages_deleted_before_they_were_read_are_counted(caplog):
    events = filled(25, retain=10)
    events.commit("g", {0: 5})
    source = {"type": "log", "log": events, "group": "g", "stop_at_end": True}
    rows, nodes = await run_config({"sources": {"in": source}}, "in")
    assert [row["i"] for row in rows] == list(range(15, 25))
    assert nodes["in"]["dropped"] == {"expired": 10}
    assert "10 messages were deleted" in caplog.text


async def test_a_log_that_was_made_again_is_read_from_its_start(caplog):
    events = filled(3)
    events.commit("g", {0: 50})
    assert await replay(events, group="g") == [0, 1, 2]
    assert "ends before offset 50" in caplog.text


def test_the_end_is_where_it_was_when_reading_began():
    events = filled(20_000)
    source = Log(events, stop_at_end=True).build(Context())
    asyncio.run(source.open())
    read = 0
    for reading in source.readings():
        if read := read + len(reading.batch):
            events.append({"i": -1})
    assert read == 20_000
    assert reading.position["offsets"] == [(0, 20_000)]


async def test_a_burst_after_a_silence_makes_no_partition_late():
    events = MemoryLog(partitions=2)
    windows = {**COUNT, "window": {"size": "1s", "idle": None}}
    async with running({"type": "log", "log": events}, windows) as run:
        for second in (0, 1):
            events.append({"ts": T0 + second * SECOND}, partition=0)
        await run.has(1)  # so both partitions have gone idle
        for partition in (0, 1):
            for second in range(2, 12):
                events.append({"ts": T0 + second * SECOND}, partition=partition)
        await run.until(lambda: run.node["out"] == 22)
    assert run.column("n") == [1, 1] + [2] * 10


async def test_one_event_then_silence_closes_its_window():
    events = MemoryLog(partitions=4)
    async with running({"type": "log", "log": events}, SHORT_WINDOWS) as run:
        events.append({"i": 1})
        await run.has_window_soon()


def test_only_a_partition_that_is_caught_up_and_idle_lets_go():
    clocks = PartitionClocks()
    clocks.follow([0, 1], now=0)
    clocks.advance(0, 500, now=0)
    assert clocks.hold(now=60) == INT64_MIN
    clocks.advance(1, 100, now=60)
    clocks.reach_end(1)
    assert clocks.hold(now=60.5) == 100
    assert clocks.hold(now=61.5) == 500
    clocks.reach_end(0)
    assert clocks.hold(now=61.5) is None


@pytest.mark.parametrize("offsets", [[[0, -1]], [[0, "7"]], [[0, 2**63]]])
def test_damaged_offsets_are_refused(offsets):
    with pytest.raises(InputError):
        Log(MemoryLog()).build(Context()).restore({"offsets": offsets, "parser": None})


def test_it_cannot_come_from_yaml():
    with pytest.raises(ConfigError, match="only from Python"):
        Pipeline.from_dict({"sources": {"in": {"type": "log", "log": "events"}}})


LONG_AGO = "2020-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("records", "field"),
    [
        ([{"created_at": LONG_AGO}], "created_at"),
        ([{"meta": {"timestamp": LONG_AGO}}], "meta.timestamp"),
        ([{"ts": LONG_AGO, "expires_at": "2030-01-01T00:00:00Z"}, {"i": 1}], None),
        ([{"bytes": 1_577_836_800, "time": 0.25, "agent": "bot 2020"}], None),
    ],
)
async def test_a_records_own_time_is_not_passed_over_in_silence(caplog, records, field):
    events = MemoryLog()
    for record in records:
        events.append(record)
    await collect(log(events, stop_at_end=True))
    assert re.findall(r'If "(\S+)" .* is its own time', caplog.text) == ([field] if field else [])


async def test_the_advice_on_an_unread_time_works(caplog):
    events = MemoryLog()
    events.append({"meta": {"created": LONG_AGO}})
    [row] = await collect(log(events, stop_at_end=True, time="meta.created"))
    assert (row["ts"], caplog.text) == (LONG_AGO, "")
