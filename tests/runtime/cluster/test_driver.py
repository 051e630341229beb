"""Real Dask workers, in processes of their own, on loopback."""

import asyncio
import json
import os
import signal
import subprocess
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest

from streampipe import NodeError, StreampipeError, sinks
from streampipe.config.layout import read_config
from streampipe.runtime.cluster import connection, coordinator
from streampipe.runtime.cluster.driver import ClusterRun
from streampipe.runtime.cluster.placement import Split
from streampipe.runtime.cluster.task import Task
from streampipe.runtime.graph import Graph, Node
from tests.fleet import COUNT, METRICS, assert_bounds_hold, exact_parts, traffic
from tests.kafka_broker import MockCluster, mock_broker  # noqa: F401
from tests.support import (
    COMMAND,
    ROOT,
    SECOND,
    T0,
    assert_balanced,
    cli,
    json_lines,
    pcap_bytes,
    rows_of,
    run_config,
    udp_frame,
    until,
    write_config,
)

distributed = pytest.importorskip("distributed")

RECORDS = traffic(64_000)
ACCOUNT = ("in", "out", "absorbed", "produced", "dropped", "held")


def write_capture(path, records, payload=b""):
    columns = (records[name].values.tolist() for name in ("ts", "length", "src_port", "dst_port"))
    packets = [
        (ts, udp_frame(src_port=source, dst_port=service, payload=payload), length)
        for ts, length, source, service in zip(*columns, strict=True)
    ]
    path.write_bytes(pcap_bytes(packets))


@pytest.fixture(scope="module")
def captures(tmp_path_factory):
    """Sixteen files, one after another in time, so that each window spans several."""
    folder = tmp_path_factory.mktemp("captures")
    for number in range(16):
        write_capture(
            folder / f"{number}.pcap", RECORDS.take(slice(number * 4000, (number + 1) * 4000))
        )
    return str(folder / "*.pcap")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as started:
        yield started


def job(source, **aggregate):
    aggregate = {"window": "3s", "by": "dst_port", "metrics": METRICS, **aggregate}
    return {
        "sources": {
            "wire": source if isinstance(source, dict) else {"type": "pcap", "path": source}
        },
        "operators": {
            "ordered": {"type": "reorder", "input": "wire"},
            "web": {"type": "filter", "input": "ordered", "where": "dst_port != 82"},
            "stats": {"type": "aggregate", "input": "web", **aggregate},
        },
    }


def cluster_run(cluster, config, output="stats"):
    batches = []
    nodes = read_config(config).graph.nodes.values()
    graph = Graph([*nodes, Node("collected", sinks.callback(batches.append), (output,))])
    return ClusterRun(Split(graph), cluster.scheduler_address), batches


async def on_cluster(cluster, config, output="stats"):
    run, batches = cluster_run(cluster, config, output)
    await run.run()
    assert_balanced(run.report())
    return rows_of(batches), run.report()["nodes"]


def accounts(nodes):
    return {name: {key: node[key] for key in ACCOUNT} for name, node in nodes.items()}


@pytest.mark.parametrize("window", [None, {"size": "3s", "slide": "1s"}])
async def test_sixteen_files_give_the_single_process_its_results(cluster, captures, window):
    expected, expected_nodes = await run_config(job(captures, window=window), "stats")
    rows, nodes = await on_cluster(cluster, job(captures, window=window))
    assert exact_parts(rows) == exact_parts(expected)
    assert assert_bounds_hold(rows, RECORDS) > 0
    assert accounts(nodes) == accounts(expected_nodes)
    assert (await on_cluster(cluster, job(captures, window=window)))[0] == rows


# It kills the first worker that reads past a given time, just before that task would have returned.
FATAL_OPERATOR = """
import os, signal
from streampipe.component import Operator, OperatorSpec, component, option

@component("fatal")
class Fatal(OperatorSpec):
    splittable = True
    after: int = option("The time from which a record is fatal.")
    marker: str = option("A file that is made at the one death.")

    def build(self, context):
        return Dying(self)

class Dying(Operator):
    def __init__(self, options):
        self.options, self.doomed = options, False

    def process(self, batch):
        self.doomed |= int(batch["ts"].values[-1]) >= self.options.after
        yield batch

    def flush(self, interrupted):
        if self.doomed and not os.path.exists(self.options.marker):
            open(self.options.marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return ()
"""


def test_a_worker_is_killed_midway(captures, tmp_path):
    (tmp_path / "fatal_operator.py").write_text(FATAL_OPERATOR)
    (plugin := tmp_path / "fatal-1.dist-info").mkdir()
    (plugin / "METADATA").write_text("Name: fatal\nVersion: 1\n")
    (plugin / "entry_points.txt").write_text("[streampipe.components]\nfatal = fatal_operator\n")
    config, marker = job(captures), tmp_path / "died"
    expected, expected_nodes = asyncio.run(run_config(config, "stats"))
    fatal = {"type": "fatal", "input": "web", "after": T0 + 5 * SECOND, "marker": marker}
    config["operators"] |= {"fatal": fatal}
    config["sinks"] = {"collected": {"type": "jsonl", "input": "stats"}}
    report = tmp_path / "report.json"
    done = cli(
        *("run", write_config(tmp_path, config), "--workers", 2, "--report", report),
        env={"PYTHONPATH": f"{tmp_path}:{ROOT}"},
    )
    assert (done.returncode, marker.exists()) == (0, True), done.stderr
    assert exact_parts(rows := json_lines(done.stdout)) == exact_parts(expected)
    assert assert_bounds_hold(rows, RECORDS) > 0
    nodes = json.loads(report.read_text())["nodes"]
    assert accounts(nodes).items() >= accounts(expected_nodes).items()


async def test_a_long_part_takes_several_tasks(cluster, tmp_path, monkeypatch):
    write_capture(tmp_path / "long.pcap", traffic(40_000, 40), payload=bytes(1400))
    made = []
    monkeypatch.setattr(coordinator, "Task", lambda *given: Task(*given, state_bytes=1))
    monkeypatch.setattr(coordinator, "replace", lambda *a, **k: made.append(k) or replace(*a, **k))
    config = job(str(tmp_path / "long.pcap"), window="1s")
    expected, expected_nodes = await run_config(config, "stats")
    rows, nodes = await on_cluster(cluster, config)
    assert len(made) > 1
    assert exact_parts(rows) == exact_parts(expected)
    assert accounts(nodes) == accounts(expected_nodes)


async def test_two_sources_two_aggregates_and_what_follows(cluster, captures, tmp_path, caplog):
    log = tmp_path / "more.jsonl"
    log.write_text('{"ts": "2026-01-05T10:00:01Z", "dst_port": 80}\nnot json\n')
    config = job(captures, metrics=COUNT, input=["web", "log"])
    config["sources"]["log"] = {"type": "file", "path": str(log)}
    config["operators"] |= {
        "lines": {"type": "aggregate", "input": "log", "metrics": COUNT},
        "sum": {
            "type": "aggregate",
            "input": ["stats", "lines"],
            "metrics": {"all": {"type": "sum", "field": "n"}},
        },
    }
    config["sinks"] = {"kept": {"type": "state", "input": "stats", "path": tmp_path / "a.state"}}
    rows, nodes = await on_cluster(cluster, config, "sum")
    total = int((RECORDS["dst_port"].values != 82).sum()) + 1
    assert rows == [{"all": total + 1}]
    assert sum(nodes["log"]["dropped"].values()) == 1
    assert "not json" in caplog.text
    assert sum(row["n"] for row in json_lines(cli("merge", tmp_path / "a.state").stdout)) == total


async def test_a_bad_file_fails_the_run_by_name(cluster, captures, tmp_path):
    (tmp_path / "notes.pcap").write_text("these are not packets, but some words")
    with pytest.raises(NodeError, match=r"wire: .*notes\.pcap"):
        await on_cluster(cluster, job([captures, str(tmp_path / "notes.pcap")]))


async def test_the_scheduler_goes_away(captures, monkeypatch):
    asked, slots = asyncio.Event(), connection.Pool.slots
    monkeypatch.setattr(connection.Pool, "slots", lambda pool: asked.set() or slots(pool))
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 3)  # which it spends trying again
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(port=0, **local) as scheduler:
        run, _ = cluster_run(SimpleNamespace(scheduler_address=scheduler.address), job(captures))
        running = asyncio.create_task(run.run())
        await until(asked.is_set)  # it has no workers, so the run waits
    with pytest.raises(StreampipeError, match="scheduler was lost"):
        await running


def fill(broker, topic, records):
    rows = records.to_dicts()
    for partition in range(broker.PARTITIONS):
        broker.produce(topic, rows[partition :: broker.PARTITIONS], partition)


async def test_kafka_partitions_and_the_groups_offsets(cluster, mock_broker):  # noqa: F811
    topic, records = mock_broker.new_topic(), traffic(8000)
    source = {"type": "kafka", "brokers": mock_broker.address, "topic": topic, "group": "g"}
    for _ in range(2):  # the second run starts where the first ended
        fill(mock_broker, topic, records)
        rows, nodes = await on_cluster(cluster, job(source | {"stop_at_end": True}))
        assert (len(rows), nodes["wire"]["in"]) == (8, 8000)
        assert_bounds_hold(rows, records)
    assert mock_broker.committed(topic, "g", 4) == [4000] * 4


async def test_a_live_topic(cluster, mock_broker):  # noqa: F811
    topic, records = mock_broker.new_topic(), traffic(8000, seconds=3 * 3600)
    source = {"type": "kafka", "brokers": mock_broker.address, "topic": topic, "group": "live"}
    run, batches = cluster_run(cluster, job(source, window="2h", by=[]))
    fill(mock_broker, topic, records)
    running = asyncio.create_task(run.run())
    with suppress(TimeoutError):
        await until(lambda: batches or running.done(), 120)
    assert batches, (running, run.report())
    assert mock_broker.committed(topic, "live", 4) == [None] * 4
    run.stop()
    await running
    assert_balanced(run.report())
    rows = rows_of(batches)
    assert [row.get("partial") for row in rows] == [None, True]
    assert_bounds_hold(rows, records.take(records["dst_port"].values != 82))
    assert mock_broker.committed(topic, "live", 4) == [2000] * 4


async def test_a_live_topic_outlasts_an_outage_longer_than_its_timeout(cluster, caplog):
    with MockCluster() as mock:
        topic = mock.new_topic()
        source = {"type": "kafka", "brokers": mock.address, "topic": topic, "timeout": "1s"}
        run, _ = cluster_run(cluster, job(source, window="2h", by=[]))
        fill(mock, topic, traffic(400))
        running = asyncio.create_task(run.run())

        def has_read(count):
            return running.done() or run.report()["nodes"]["wire"]["in"] >= count

        await until(lambda: has_read(400), 120)
        mock.set_down()
        # Each of the two workers says so in each round.
        await until(lambda: running.done() or caplog.text.count("no broker answers") > 2, 120)
        assert "no broker answers" in run.report()["nodes"]["wire"]["problem"]
        mock.set_up()
        fill(mock, topic, traffic(400))
        await until(lambda: has_read(800), 120)
        run.stop()
        await running
    assert run.report()["nodes"]["wire"]["in"] == 800


async def test_a_partition_with_no_leader_fails_a_topic_with_an_end(cluster):
    with MockCluster() as mock:
        topic = mock.new_topic()
        source = {"type": "kafka", "brokers": mock.address, "topic": topic, "timeout": "1s"}
        fill(mock, topic, traffic(400))
        mock.set_leader(topic, 1, None)
        with pytest.raises(NodeError, match="there is no leader for partition 1"):
            await on_cluster(cluster, job(source | {"stop_at_end": True}))


async def test_a_slow_broker_does_not_use_up_every_round(cluster):
    with MockCluster() as mock:
        topic = mock.new_topic()
        source = {"type": "kafka", "brokers": mock.address, "topic": topic}
        run, batches = cluster_run(cluster, job(source, window="2h", by=[]))
        fill(mock, topic, traffic(400, seconds=3 * 3600))
        mock.set_delay(800)
        running = asyncio.create_task(run.run())
        await until(lambda: batches or running.done(), 120)
        mock.set_delay(0)
        run.stop()
        await running
    assert run.report()["nodes"]["wire"]["in"] == 400


async def test_ctrl_c_gives_partial_rows_and_leaves_no_process(captures, tmp_path):
    config = job([captures] * 500, window=None, by=[])
    marker = tmp_path / "out.jsonl"
    config["sinks"] = {"out": {"type": "jsonl", "input": "stats", "path": marker}}
    (tmp_path / "bad.pcap").write_bytes(pcap_bytes([(T0, udp_frame())] * 2)[:-5])
    config["sources"]["wire"]["path"].insert(0, str(tmp_path / "bad.pcap"))
    process = await asyncio.create_subprocess_exec(
        *(*COMMAND, "run", write_config(tmp_path, config), "--workers", "1"),
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        assert b"bad.pcap" in await process.stderr.readline()  # so one task is in
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, errors = await process.communicate()
    finally:
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, b"Traceback" in errors) == (0, False), errors
    [row] = json_lines(marker.read_text())
    assert row["partial"]
    assert f"absorbed {row['n']:,}" in errors.decode()
    await until(lambda: not any(map(is_working, family)))


def is_working(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
