import asyncio
import gzip

import pytest

from streampipe import NodeError, Pipeline, sinks
from tests.fleet import (
    COUNT,
    METRICS,
    assert_bounds_hold,
    at,
    exact_parts,
    probe,
    states_of,
    traffic,
)
from tests.kafka_broker import broker  # noqa: F401
from tests.support import assert_balanced, cli, json_lines, rows_of, run_config, until


def probe_config(records, sink, metrics=METRICS, **aggregate):
    aggregate = {"type": "aggregate", "input": "wire", "metrics": metrics, **aggregate}
    return {
        "sources": {"wire": {"type": "records", "items": [records]}},
        "operators": {"stats": aggregate},
        "sinks": {"out": {"type": "state", "input": "stats", **sink}},
    }


async def run_probes(records, sinks, **aggregate):
    for number, sink in enumerate(sinks):
        config = probe_config(records.take(slice(number, None, len(sinks))), sink, **aggregate)
        assert_balanced(await Pipeline.from_dict(config).run())


def test_files_from_three_probes(tmp_path):
    records, aggregate = traffic(30_000), {"window": "5s", "by": "dst_port"}
    paths = [tmp_path / f"{name}.state" for name in "abc"]
    asyncio.run(run_probes(records, [{"path": path} for path in paths], **aggregate))
    copy = tmp_path / "copy"
    copy.write_bytes(gzip.compress(paths[0].read_bytes()))
    done = cli("merge", paths[1], copy, tmp_path / "*.state")
    assert done.stderr == "states merged: 6, duplicates left out: 4, rows: 6\n"
    rows, whole = json_lines(done.stdout), probe(METRICS, **aggregate)
    assert exact_parts(rows) == exact_parts(whole.feed(records) + whole.flush())
    assert assert_bounds_hold(rows, records) > 0

    config = {
        "sources": {"fleet": {"type": "file", "path": paths, "format": "state"}},
        "operators": {"all": {"type": "merge", "input": "fleet"}},
    }
    assert asyncio.run(run_config(config, "all"))[0] == rows


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda good: b'{"n": 1}\n', "b.state does not hold states"),
        (lambda good: good + good[:-9], "the last state is cut short"),
        (
            lambda good: good[:-1] + bytes([good[-1] ^ 1]),
            "b.state, byte 0: the stored window state",
        ),
        (lambda good: states_of(at(1), window="1s")[0], "a.state: window.size is 1s in this one"),
    ],
)
def test_a_bad_file_gives_one_clear_line_and_no_rows(tmp_path, content, words):
    [good] = states_of(at(1), window="10s")
    (tmp_path / "a.state").write_bytes(good)
    (tmp_path / "b.state").write_bytes(content(good))
    done = cli("merge", tmp_path / "a.state", tmp_path / "b.state")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert words in done.stderr


async def test_a_live_fleet_through_kafka(broker):  # noqa: F811
    where = {"brokers": broker.address, "topic": broker.new_topic(partitions=2)}
    records, batches = traffic(9000), []
    await run_probes(records, [where | {"probe": f"edge-{n}"} for n in range(3)], window="5s")
    broker.produce(where["topic"], [b"not a state"])
    pipeline = Pipeline.from_dict(
        {
            "sources": {"fleet": {"type": "kafka", "format": "state", **where}},
            "operators": {"all": {"type": "merge", "input": "fleet", "probes": 3, "wait": "1m"}},
        }
    ).add_sink("rows", sinks.callback(batches.append), input="all")
    running = asyncio.create_task(pipeline.run())
    await until(lambda: len(batches) == 2 and pipeline.report()["nodes"]["fleet"]["in"] == 7)
    pipeline.stop()
    assert_balanced(report := await running)
    assert report["nodes"]["fleet"]["dropped"] == {"bad_state": 1}
    assert_bounds_hold(rows := rows_of(batches), records)
    assert not any("partial" in row for row in rows)


async def test_a_state_too_large_for_a_message(broker):  # noqa: F811
    where = {"brokers": broker.address, "topic": broker.new_topic()}
    config = probe_config(traffic(100_000, services=90_000), where, COUNT, by="dst_port")
    with pytest.raises(NodeError, match="too many for a message of 1,000,000"):
        await Pipeline.from_dict(config).run()
