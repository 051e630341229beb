import asyncio
import gzip
import os
import shutil
from contextlib import asynccontextmanager

import psutil
import pytest

from streampipe import NodeError, Pipeline, sinks
from streampipe.sources.files import following
from tests.support import assert_balanced, until


def write(path, start, end, mode="a"):
    with open(path, mode) as file:
        file.writelines(f'{{"n":{n}}}\n' for n in range(start, end))


@asynccontextmanager
async def followed(path, state=None, **operators):
    """Gives the rows so far, and a way to wait for more. Leaving it stops the run in good order."""
    rows = []
    config = {
        "sources": {"log": {"type": "file", "path": path, "follow": True}},
        "operators": operators,
    }
    pipeline = Pipeline.from_dict(config | ({"checkpoint": {"path": state}} if state else {}))
    pipeline.add_sink(
        "out",
        sinks.callback(lambda batch: rows.extend(batch.to_dicts())),
        input=next(iter(operators), "log"),
    )
    running = asyncio.create_task(pipeline.run())

    async def reach(count):
        await until(lambda: len(rows) >= count or running.done())

    try:
        yield rows, reach
    finally:
        pipeline.stop()
        assert_balanced(await running)


def numbers(rows):
    return [row["n"] for row in rows]


@pytest.fixture
def log(tmp_path):
    write(tmp_path / "app.log", 0, 10)
    return tmp_path / "app.log"


async def test_truncation(log):
    async with followed(log) as (rows, reach):
        await reach(10)
        write(log, 10, 110, "w")
        await reach(110)
    assert numbers(rows) == list(range(110))


async def test_a_line_is_read_when_it_is_whole(log):
    with log.open("a") as file:
        file.write('{"n":1')
        file.flush()
        async with followed(log) as (rows, reach):
            await reach(10)
            file.write("0}\n")
            file.flush()
            await reach(11)
    assert numbers(rows) == list(range(11))


@pytest.mark.parametrize("pattern", ["app.log", "app.log*"])
async def test_rotation_with_a_writer_that_is_slow_to_reopen(log, pattern):
    async with followed(log.with_name(pattern)) as (rows, reach):
        await reach(10)
        old = log.rename(log.with_name("app.log.1"))
        log.touch()
        write(old, 10, 15)
        await reach(15)
        with old.open("a") as file:
            file.write('{"n":15}')
        write(log, 16, 20)
        await reach(20)
    assert sorted(numbers(rows)) == list(range(20))


@pytest.mark.parametrize("pattern", ["app.log", "app.log*"])
async def test_copy_and_truncate(log, pattern):
    async with followed(log.with_name(pattern)) as (rows, reach):
        await reach(10)
        copy = shutil.copy(log, log.with_name("app.log.1"))
        await asyncio.sleep(0.15)  # for the copy to be seen, where it matches
        write(copy, 10, 15)  # as if they had reached the log just before it was copied
        write(log, 15, 20, "w")
        await reach(20)
    assert numbers(rows) == list(range(20))


async def test_a_table_keeps_its_header_across_truncation(tmp_path):
    (table := tmp_path / "a.csv").write_text("n,k\n0,a\n")
    async with followed(table) as (rows, reach):
        await reach(1)
        table.write_text("1,b\n")
        await reach(2)
        table.write_text("n,k\n2,c\n")
        await reach(3)
    assert numbers(rows) == [0, 1, 2]


async def test_new_files_are_found_and_old_ones_let_go(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(following, "_KEPT_SECONDS", 0)
    monkeypatch.setattr(following, "MAX_FILES", 1)
    (tmp_path / "0.log").write_bytes(gzip.compress(b'{"n":-1}\n'))
    async with followed(tmp_path / "*.log") as (rows, reach):
        await until(lambda: "0.log is compressed" in caplog.text)
        write(tmp_path / "a.log", 0, 2)
        await reach(2)
        write(tmp_path / "b.log", 2, 4)
        await until(lambda: "others wait" in caplog.text)
        (tmp_path / "a.log").unlink()
        await reach(4)
    assert numbers(rows) == [0, 1, 2, 3]
    with pytest.raises(NodeError, match="cannot be followed"):
        async with followed(tmp_path / "0.log") as (_, reach):
            await reach(1)


async def test_idle_files_give_up_their_places(tmp_path):
    hours = [tmp_path / f"{hour}.log" for hour in range(following.MAX_FILES + 8)]
    for number, log in enumerate(hours):
        write(log, number, number + 1)
    count, descriptors = len(hours), psutil.Process().num_fds()
    async with followed(tmp_path / "*.log", tmp_path / "state") as (rows, reach):
        await reach(count)
        write(hours[0], count, count + 1)
        write(hours[-1], count + 1, count + 2)
        await reach(count + 2)
        assert psutil.Process().num_fds() - descriptors < following.MAX_FILES
    assert sorted(numbers(rows)) == list(range(count + 2))
    write(hours[1], 0, 1)
    write(hours[-2], 1, 2)
    async with followed(tmp_path / "*.log", tmp_path / "state") as (rows, reach):
        await reach(2)
    assert sorted(numbers(rows)) == [0, 1]


async def test_a_closed_file_may_be_truncated_renamed_or_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(following, "MAX_FILES", 2)
    logs = [tmp_path / f"{name}.log" for name in "abcdef"]
    async with followed(tmp_path / "*.log") as (rows, reach):
        for number, log in enumerate(logs):
            write(log, number, number + 1)
            await reach(number + 1)
        write(logs[0], 10, 12, "w")
        await reach(8)
        logs[1].unlink()
        write(tmp_path / "g.log", 12, 13)
        await reach(9)
        with open(logs[2], "a") as writer:  # noqa: ASYNC230
            logs[2].rename(tmp_path / "c.log.1")
            writer.write('{"n":13}\n')
        await reach(10)
    assert numbers(rows) == [*range(6), *range(10, 14)]


def renamed(log):
    log.rename(log.with_name("app.log.1"))
    write(log, 15, 30)


def copied(log):
    shutil.copy(log, log.with_name("app.log-20260105"))
    write(log, 15, 30, "w")


def compressed(log):
    log.with_name("app.log.1.gz").write_bytes(gzip.compress(log.read_bytes()))
    log.unlink()
    write(log, 15, 30)


def three_times(log):
    write(log.with_name("app.log.4"), -5, 0)
    os.utime(log.with_name("app.log.4"), (0, 0))
    log.rename(log.with_name("app.log.3"))
    write(log.with_name("app.log.2"), 15, 20)
    log.with_name("app.log.2.gz").write_bytes(
        gzip.compress(log.with_name("app.log.2").read_bytes())
    )
    log.with_name("app.log.2").unlink()
    write(log.with_name("app.log.1"), 20, 25)
    write(log, 25, 30)


@pytest.mark.parametrize("rotate", [renamed, copied, compressed, three_times])
async def test_rotation_while_stopped(log, rotate, caplog):
    state = log.with_name("state")
    async with followed(log, state) as (first, reach):
        await reach(10)
    write(log, 10, 15)
    rotate(log)
    async with followed(log, state) as (second, reach):
        await reach(20)
    write(log, 30, 31)
    async with followed(log, state) as (third, reach):
        await reach(1)
    assert numbers(first + second + third) == list(range(31))
    assert not caplog.text


async def test_truncation_while_stopped_is_reported(log, caplog):
    async with followed(log, log.with_name("state")) as (_, reach):
        await reach(10)
    write(log, 10, 110, "w")
    async with followed(log, log.with_name("state")) as (rows, reach):
        await reach(100)
    assert numbers(rows) == list(range(10, 110))
    assert "Whatever was written after byte 80 is lost" in caplog.text


@pytest.mark.parametrize("line", ['{"v":1}\n', '{"ts":"2020-01-01T00:00:00Z"}\n'])
async def test_one_line_and_then_silence_closes_its_window(tmp_path, line, caplog):
    count = {
        "type": "aggregate",
        "input": "log",
        "window": {"size": "200ms", "idle": "50ms"},
        "metrics": {"n": {"type": "count"}},
    }
    async with followed(tmp_path / "later", count=count) as (rows, reach):
        await until(lambda: "waiting for" in caplog.text)
        await asyncio.sleep(0.3)  # the window in which a run starts is partial
        (tmp_path / "later").write_text(line)
        await reach(1)
    assert [(row["n"], row.get("partial")) for row in rows] == [(1, None)]


async def test_an_odd_first_record_cannot_make_a_measured_field_text(tmp_path, caplog):
    (log := tmp_path / "a.jsonl").write_text('{"n":"slow"}\n')
    metrics = {"n": {"type": "sum", "field": "n"}}
    total = {"type": "aggregate", "input": "log", "window": {"count": 3}, "metrics": metrics}
    async with followed(log, total=total) as (rows, reach):
        await until(lambda: "a.jsonl:1" in caplog.text)
        write(log, 1, 4)
        await reach(1)
    assert numbers(rows) == [6]
