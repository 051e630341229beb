import asyncio
import itertools
import threading

import psutil
import pytest

from streampipe import NodeError, Pipeline, sinks
from tests.support import T0, assert_balanced, pcap_bytes, rows_of, run_config, udp_frame, until

COUNT = {"n": {"type": "count"}}


def records(items, **options):
    return {"type": "records", "items": items, **options}


async def test_a_diamond_reads_its_source_once_and_accounts_for_everything():
    config = {
        "sources": {"numbers": records(iter(range(1000)), batch_size=7)},
        "operators": {
            "even": {"type": "filter", "input": "numbers", "where": "value % 2 == 0"},
            "small": {"type": "filter", "input": "numbers", "where": "value < 10"},
            "all": {
                "type": "aggregate",
                "input": ["even", "even.rejected", "small"],
                "metrics": COUNT,
            },
        },
    }
    rows, nodes = await run_config(config, "all")
    assert rows == [{"n": 1010}]
    assert (nodes["small"]["in"], nodes["small"]["out"], nodes["small"]["dropped"]) == (
        1000,
        10,
        {"filtered": 990},
    )


async def test_fan_in_is_fair():
    async def endless(name):
        while True:
            yield {"from": name}

    seen = []
    sources = {"a": records(itertools.repeat({"from": "a"}), batch_size=4)}
    sources |= {name: records(endless(name), batch_size=4) for name in "bc"}
    pipeline = Pipeline.from_dict({"sources": sources})
    pipeline.add_sink("out", sinks.callback(seen.append), input=list(sources))
    running = asyncio.create_task(pipeline.run())
    await until(lambda: len(seen) > 300)
    pipeline.stop()
    assert_balanced(await running)
    origins = [row["from"] for row in rows_of(seen)]
    assert min(map(origins.count, "abc")) > len(origins) / 10


async def test_merged_replays_are_deterministic_and_make_nothing_late():
    def traffic(rate, seed):
        return {"type": "traffic", "packets": rate * 6, "rate": rate, "disorder": 0, "seed": seed}

    metrics = {**COUNT, "top": {"type": "top", "field": "src", "k": 2, "capacity": 16}}
    config = {
        "sources": {"fast": traffic(30_000, 1), "slow": traffic(1000, 2)},
        "operators": {
            "stats": {
                "type": "aggregate",
                "input": ["fast", "slow"],
                "window": "1s",
                "metrics": metrics,
            }
        },
    }
    rows, nodes = await run_config(config, "stats")
    assert ([row["n"] for row in rows], nodes["stats"]["dropped"]) == ([31_000] * 6, {})
    assert (await run_config(config, "stats"))[0] == rows


async def test_a_stalled_sink_pauses_the_source_and_loses_nothing():
    taken, queue = itertools.count(), asyncio.Queue(1)
    pipeline = Pipeline.from_dict({"sources": {"numbers": records(taken, batch_size=10)}})
    running = asyncio.create_task(
        pipeline.add_sink("out", sinks.queue(queue), input="numbers").run()
    )
    for _ in range(500):
        await asyncio.sleep(0)
    assert pipeline.report()["nodes"]["numbers"]["out"] <= 100
    pipeline.stop()
    values = []
    while (batch := await queue.get()) is not None:
        values += batch["value"].to_list()
    assert_balanced(await running)
    assert values == list(range(next(taken)))


async def test_stopping_drains_and_marks_open_windows_partial():
    async def then_silence():
        for ts in (2, 1, 3):
            yield {"ts": ts}
        await asyncio.Event().wait()

    config = {
        "sources": {"live": records(then_silence())},
        "operators": {
            "ordered": {"type": "reorder", "input": "live", "max_wait": None},
            "stats": {"type": "aggregate", "input": "ordered", "window": "1h", "metrics": COUNT},
        },
    }
    batches = []
    pipeline = Pipeline.from_dict(config).add_sink(
        "out", sinks.callback(batches.append), input="stats"
    )
    running = asyncio.create_task(pipeline.run())
    await until(lambda: pipeline.report()["nodes"].get("ordered", {}).get("held") == 3)
    assert_balanced(pipeline.report())
    pipeline.stop()
    assert (await running)["interrupted"]
    assert [(row["n"], row["partial"]) for row in rows_of(batches)] == [(3, True)]


def broken_records():
    yield {"length": 1}
    raise OSError("the disk fell out")


def broken_sink(batch):
    raise RuntimeError("no thanks")


@pytest.mark.parametrize(
    ("items", "write", "message"),
    [
        (broken_records, len, "second: OSError: the disk fell out"),
        (lambda: [{"length": "text"}], len, "big: .*text cannot be compared with integers"),
        (lambda: [{"length": 1}], broken_sink, "out: RuntimeError: no thanks"),
    ],
)
async def test_a_failing_node_is_named_and_leaks_nothing(tmp_path, items, write, message):
    (tmp_path / "a.pcap").write_bytes(pcap_bytes([(T0, udp_frame())] * 10))
    config = {
        "sources": {
            "endless": {"type": "traffic", "packets": 10**12},
            "wire": {"type": "pcap", "path": tmp_path / "a.pcap"},
            "second": records(items()),
        },
        "operators": {"big": {"type": "filter", "input": "second", "where": "length > 0"}},
        "sinks": {"file": {"type": "jsonl", "input": "wire", "path": tmp_path / "out.jsonl"}},
    }
    pipeline = Pipeline.from_dict(config).add_sink("out", sinks.callback(write), input="big")
    threads, descriptors = set(threading.enumerate()), psutil.Process().num_fds()
    with pytest.raises(NodeError, match=f"^{message}") as failure:
        await pipeline.run()
    assert failure.value.__cause__ is not None
    assert asyncio.all_tasks() == {asyncio.current_task()}
    await until(lambda: set(threading.enumerate()) <= threads, 5)
    assert psutil.Process().num_fds() <= descriptors


async def test_a_field_that_no_record_has_gets_a_warning(caplog):
    metrics = {"total": {"type": "sum", "field": "byts"}}
    config = {
        "sources": {"log": records([{"bytes": 1, "host": "a"}])},
        "operators": {"stats": {"type": "aggregate", "input": "log", "metrics": metrics}},
    }
    await run_config(config, "stats")
    assert caplog.messages == [
        'stats: no record so far has "byts". Did you mean "bytes"? Fields seen: bytes, host.'
    ]


async def test_a_column_made_on_demand_does_not_reach_a_sink(tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap_bytes([(T0, udp_frame(payload=b"abc"))]))
    config = {
        "sources": {"wire": {"type": "pcap", "path": tmp_path / "a.pcap"}},
        "operators": {
            "more": {"type": "derive", "input": "wire", "fields": {"bits": "payload_length * 8"}}
        },
    }
    (row,), _ = await run_config(config, "more")
    assert (row["bits"], "payload_length" in row) == (24, False)


@pytest.mark.parametrize("batch_size", [1, 7, 500])
@pytest.mark.parametrize("second_arm", ["odd", "even.rejected", "ordered"])
async def test_a_stream_that_splits_and_rejoins_makes_nothing_late(batch_size, second_arm):
    items = [{"ts": 1000 + n / 10, "n": n} for n in range(200)]
    config = {
        "sources": {"log": records(items, batch_size=batch_size)},
        "operators": {
            "even": {"type": "filter", "input": "log", "where": "n % 2 == 0"},
            "odd": {"type": "filter", "input": "log", "where": "n % 2 == 1"},
            "ordered": {"type": "reorder", "input": "odd", "t": 30},
            "stats": {
                "type": "aggregate",
                "input": ["even", second_arm],
                "window": "1s",
                "metrics": COUNT,
            },
        },
    }
    rows, _ = await run_config(config, "stats")
    assert [row["n"] for row in rows] == [10] * 20


async def test_sparse_replays_join_though_one_batch_spans_many_windows():
    items = [{"ts": 1000 + n} for n in range(600)]
    window = {"size": "1s", "max_open": 256}
    config = {
        "sources": {"a": records(items), "b": records(items)},
        "operators": {
            "stats": {"type": "aggregate", "input": ["a", "b"], "window": window, "metrics": COUNT}
        },
    }
    rows, _ = await run_config(config, "stats")
    assert [(row["n"], row.get("partial")) for row in rows] == [(2, None)] * 600


async def test_the_reader_of_a_queue_hears_that_the_run_failed():
    queue = asyncio.Queue(1)
    pipeline = Pipeline.from_dict({"sources": {"wire": {"type": "pcap", "path": "nowhere"}}})
    with pytest.raises(NodeError):
        await pipeline.add_sink("out", sinks.queue(queue), input="wire").run()
    assert queue.get_nowait() is None
