# ruff: noqa: ASYNC240

import asyncio
import copy
import csv
import json
import socket
import threading
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

from streampipe import Batch, ConfigError, NodeError, Pipeline, StreampipeError, sinks
from streampipe.component import Operator, OperatorSpec, option
from streampipe.component.options import options
from streampipe.runtime import stages
from tests.service import COUNT, get, monitor, service, wait_for
from tests.support import (
    SECOND,
    T0,
    assert_balanced,
    free_port,
    json_lines,
    pcap_bytes,
    pcap_header,
    pcap_record,
    udp_frame,
    until,
    write_config,
)

WINDOW = {"size": "10s", "idle": None, "lateness": 0}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def alerting(**stats):
    stats = {"window": dict(WINDOW), "metrics": dict(COUNT), **stats}
    return {
        "big": {"type": "filter", "input": "wire", "where": "v > 0"},
        "stats": {"type": "aggregate", "input": "big", **stats},
        "hot": {"type": "alert", "input": "stats", "when": "n > 2"},
    }


def counts(run, name="stats"):
    return [(row["n"], row.get("partial", False)) for row in run.rows[name]]


def states(run):
    return [(row["state"], row["reason"]) for row in run.rows["hot"]]


async def close_window(run, second, rows, **fields):
    await run.send(second, v=9, **fields)
    await run.until(lambda: len(run.rows["stats"]) >= rows)


async def test_a_new_threshold_and_filter_keep_open_windows_and_firing_alerts():
    async with monitor("stats", "hot", operators=alerting()) as run:
        await run.send(0, 5, v=1)
        await close_window(run, 10, 1)
        await run.send(11, 3, v=1)
        operators = run.config["operators"]
        operators["big"]["where"], operators["hot"]["when"] = "v > 5", "n > 3"
        operators["stats"]["window"] |= {"size": "10000ms", "max_open": 512}
        changes = await run.reload()
        await run.send(12, 7, v=1)
        await run.send(13, 2, v=6)
        await close_window(run, 20, 2)
        assert run.node("hot")["gauges"]["firing"] == 1
    assert counts(run)[:2] == [(5, False), (6, False)]
    assert states(run) == [("firing", "n > 2")]
    assert {name: edited for name, edited in changes["kept"].items() if edited} == {
        "big": ["where"],
        "stats": ["window.max_open"],
        "hot": ["when"],
    }
    assert (changes["added"], changes["reset"], changes["removed"]) == ([], {}, [])


@pytest.mark.parametrize(("before", "after"), [(100, 2), (2, 100)])
async def test_a_new_max_keys_keeps_the_keys_of_open_windows(before, after):
    operators = alerting(by="k", max_keys=before)
    operators["merged"] = {"type": "merge", "input": "stats.state"}
    async with monitor("stats", "merged", operators=operators) as run:
        for key in range(4):
            await run.send(0, key + 1, v=1, k=key)
        run.config["operators"]["stats"]["max_keys"] = after
        await run.reload()
        await run.send(1, 10, v=1, k=1)
        await run.send(1, 20, v=1, k=7)
    found = {row["k"]: row["n"] for row in run.rows["stats"]}
    assert found == {row["k"]: row["n"] for row in run.rows["merged"]}
    assert found == {0: 1, 1: 12} | ({2: 3, 3: 4, None: 20} if before > after else {None: 27})


async def test_a_node_that_is_reset_gives_up_its_window_and_the_alert_goes_on():
    async with monitor("stats", "hot", operators=alerting()) as run:
        await run.send(0, 5, v=1)
        await close_window(run, 10, 1)
        run.config["operators"]["stats"]["window"]["size"] = "60s"
        assert (await run.reload())["reset"] == {"stats": ["window"]}
        await run.send(11, 4, v=1)
        for minute in (1, 2, 3):
            await run.send(60 * minute, 4, v=1)
        await run.until(lambda: len(run.rows["stats"]) == 5)
        assert states(run) == [("firing", "n > 2")]
    assert counts(run)[:5] == [(5, False), (1, True), (4, True), (4, False), (4, False)]


async def test_an_alert_that_is_reset_resolves():
    async with monitor("stats", "hot", operators=alerting(by="k")) as run:
        await run.send(0, 5, v=1, k="a")
        await close_window(run, 10, 1, k="a")
        run.config["operators"]["hot"]["by"] = []
        await run.reload()
    assert states(run) == [("firing", "n > 2"), ("resolved", "removed")]
    assert run.rows["hot"][1]["k"] == "a"


async def test_a_window_added_to_a_stream_in_real_time_starts_partial():
    async with monitor("wire") as run:
        await run.send(time.time() - T0 / SECOND)
        late = {"type": "aggregate", "input": "wire", "window": "3650d", "metrics": COUNT}
        run.config["operators"] = {"late": late}
        run.config["sinks"] = {"out": {"type": "jsonl", "input": "late", "path": "out"}}
        await run.reload()
        await run.send(time.time() - T0 / SECOND)
        windows = run.pipeline._run.stages["late"].operator
        assert windows._open.coverage.unwatched.end > time.time_ns() - 60 * SECOND
    assert [(row["n"], row["partial"]) for row in json_lines(Path("out").read_text())] == [
        (1, True)
    ]


async def test_a_field_that_only_the_new_graph_reads_is_in_its_first_record():
    async with monitor("stats", operators=alerting()) as run:
        await run.send(0, v=1, size=100)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            line = json.dumps({"ts": T0 // SECOND, "v": 1, "size": 100}).encode()
            address = "127.0.0.1", run.config["sources"]["wire"]["listen"]
            run.config["operators"]["stats"]["metrics"]["bytes"] = {"type": "sum", "field": "size"}
            reloading = asyncio.create_task(run.reload())
            while not reloading.done():
                sender.sendto(line, address)
                await asyncio.sleep(0.001)
        await run.send(0, v=1, size=100)
    last = run.rows["stats"][-1]
    assert last["bytes"] == 100 * last["n"] > 0


async def test_packets_on_a_socket_gain_the_columns_of_the_new_graph():
    port = free_port()
    source = {"wire": {"type": "tcp", "listen": port, "format": "pcap"}}
    stats = {"type": "aggregate", "input": "wire", "metrics": dict(COUNT)}
    async with monitor("stats", sources=source, operators={"stats": stats}) as run:
        with socket.create_connection(("127.0.0.1", port)) as sender:
            sender.sendall(pcap_header() + pcap_record(T0, udp_frame()))
            await run.until(lambda: run.node("wire")["in"] == 1)
            stats["by"] = "dst_port"
            await run.reload()
            sender.sendall(pcap_record(T0, udp_frame(dst_port=443)))
            await run.until(lambda: run.node("wire")["in"] == 2)
    assert [row.get("dst_port") for row in run.rows["stats"]] == [None, 443]


async def test_a_smaller_reorder_buffer_keeps_its_records():
    ordered = {"type": "reorder", "input": "wire", "t": 50, "max_wait": None}
    async with monitor("ordered", operators={"ordered": ordered}) as run:
        for second in (5, 3, 4, 1, 2):
            await run.send(second, n=second)
        ordered["t"] = 2
        await run.reload()
        for second in (7, 6):
            await run.send(second, n=second)
    assert [row["n"] for row in run.rows["ordered"]] == [1, 2, 3, 4, 5, 6, 7]


async def test_a_table_that_no_longer_fits_is_reset():
    gaps = {"type": "interarrival", "input": "wire", "by": "k"}
    async with monitor("gaps", operators={"gaps": gaps}) as run:
        for key in range(5):
            await run.send(0, k=key)
        gaps["max_keys"] = 50
        assert not (await run.reload())["reset"]
        gaps["max_keys"] = 2
        assert (await run.reload())["reset"] == {"gaps": ["max_keys"]}
        await run.send(1, k=0)
    assert len(run.rows["gaps"]) == 6


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c, _: c["operators"]["hot"].update(when="m > 1"), '"m" is not a column'),
        (lambda c, port: c["sources"].update(b={"type": "tcp", "listen": port}), "already in use"),
        (lambda c, _: c["sources"]["wire"].update(listen="192.0.2.1:9"), "no interface"),
        (
            lambda c, _: c["sources"].update(
                wire=(w := c["sources"]["wire"] | {"max_line": 99}), b=w
            ),
            "in use",
        ),
        (lambda c, _: c["sinks"]["out"].update(path="out/x"), "out: "),
        (lambda c, _: c.update(checkpoint={"path": "state"}), "cannot add, move or remove"),
    ],
)
async def test_a_bad_config_changes_nothing(edit, message):
    out = {"out": {"type": "jsonl", "input": "stats", "path": "out"}}
    async with monitor("stats", operators=alerting(), sinks=out) as run:
        await run.send(0, 2, v=1)
        run.config["sinks"] = {"new": {"type": "csv", "input": "wire", "path": "a/b.csv"}, **out}
        with socket.create_server(("127.0.0.1", 0)) as taken:
            edit(run.config, taken.getsockname()[1])
            with pytest.raises(StreampipeError, match=message):
                await run.reload()
        assert [path.name for path in Path().iterdir()] == ["out"]
        await run.send(1, 2, v=1)
        await close_window(run, 10, 1)
        assert run.pipeline.report()["reloads"] == {"applied": 0, "refused": 1}
    assert json_lines(Path("out").read_text())[0]["n"] == 4


@pytest.mark.parametrize("is_good", [True, False])
async def test_rotated_files_are_reopened_whether_or_not_the_config_is_good(is_good):
    outputs = {name: {"type": name, "input": "wire", "path": name} for name in ("jsonl", "csv")}
    async with monitor(sinks=outputs, checkpoint={"path": "state", "every": "1h"}) as run:
        await run.send(0, n=1)
        await run.until(lambda: all(run.node(name)["out"] for name in outputs))
        for name in outputs:
            Path(name).rename(f"{name}.1")
        await asyncio.gather(
            run.pipeline.reload(run.config if is_good else {}), return_exceptions=True
        )
        await run.send(0, n=2)
    async with monitor(**run.config) as run:
        await run.send(0, n=3)
    for suffix, numbers in ((".1", [1]), ("", [2, 3])):
        assert [row["n"] for row in json_lines(Path(f"jsonl{suffix}").read_text())] == numbers
        table = csv.DictReader(Path(f"csv{suffix}").read_text().splitlines())
        assert [int(row["n"]) for row in table] == numbers


async def test_no_edit_of_a_sink_erases_what_it_wrote():
    out = {"type": "jsonl", "input": "wire", "path": "out"}
    table = {"type": "parquet", "input": "wire", "path": "t.parquet"}
    async with monitor(sinks={"a": out, "table": table}) as run:
        edits = [
            {"b": out},
            {},
            {"a": out},
            {"a": out | {"append": True}},
            {"a": out | {"type": "csv"}},
        ]
        for number, edited in enumerate(edits):
            await run.send(0, n=number)
            run.config["sinks"] = edited | {
                "table": table | {"compression": "gzip" if number else "zstd"}
            }
            await run.reload()
        await run.send(0, n=5)
    assert [row["n"] for row in json_lines(Path("out.old").read_text())] == [0, 1, 3, 4]
    assert [row["n"] for row in csv.DictReader(Path("out").read_text().splitlines())] == ["5"]
    parts = [pq.read_table(name)["n"].to_pylist() for name in ("t.parquet.old", "t.parquet")]
    assert parts == [[0, 1], [2, 3, 4, 5]]


async def test_an_edited_follower_keeps_its_place():
    Path("a.log").write_text('{"n": 1}\n')
    Path("b.log").write_text('{"n": 2}\n')
    log = {"type": "file", "path": "a.log", "follow": True}
    async with monitor("log", sources={"log": log}) as run:
        await run.until(lambda: run.rows["log"])
        log |= {"path": ["./a.log", "b.log"], "max_line": 999}
        await run.reload()
        await run.until(lambda: len(run.rows["log"]) == 2)
    assert [row["n"] for row in run.rows["log"]] == [1, 2]


async def test_a_replay_is_not_started_again():
    Path("in.pcap").write_bytes(pcap_bytes((T0 + n * 3600 * SECOND, udp_frame()) for n in range(9)))
    wire = {"type": "pcap", "path": "in.pcap", "speed": 1}
    stats = {"type": "aggregate", "input": "wire", "metrics": COUNT}
    async with monitor("stats", sources={"wire": wire}, operators={"stats": stats}) as run:
        await run.until(lambda: run.node("wire")["in"])
        stats["by"] = "src"
        with pytest.raises(ConfigError, match="cannot give other columns"):
            await run.reload()
        del stats["by"]
        wire["speed"] = 2
        with pytest.raises(ConfigError, match="cannot change its speed"):
            await run.reload()


async def test_a_server_keeps_its_window_and_follows_the_new_graph():
    port = free_port()
    view = {"type": "prometheus", "input": "stats", "listen": port, "expire": "1h"}

    async def scrape():
        return (await asyncio.to_thread(get, port, "/metrics"))[1]

    async with monitor("stats", operators=alerting(), sinks={"view": view}) as run:
        await run.send(0, 5, v=1)
        await close_window(run, 10, 1)
        run.config["operators"]["more"] = alerting()["stats"]
        view["input"] = ["stats", "more"]
        await run.reload()
        assert "streampipe_stats_n 5.0" in await scrape()
        view["max_series"] = 99
        await run.reload()
        await run.send(20, 3, v=1)
        await close_window(run, 30, 3)
        await run.until(lambda: run.node("more")["out"] and not run.node("view")["held"])
        text = await scrape()
    assert "streampipe_more_n 3.0" in text
    assert 'streampipe_reloads_total{outcome="applied"} 2.0' in text


@pytest.mark.parametrize("cure", ["shed", "remove", None])
async def test_a_reload_can_cure_a_stalled_sink(cure, monkeypatch):
    monkeypatch.setattr(stages, "_SECONDS_BEFORE_STALLED", 0.2)
    freed = asyncio.Event()
    stuck = {"type": "callback", "input": "wire", "function": lambda _: freed.wait()}
    async with monitor("wire", sinks={"stuck": stuck}) as run:
        for number in range(6):
            await run.send(0, n=number)
        if cure is None:
            with pytest.raises(StreampipeError, match='the sink "stuck" is stalled'):
                await run.reload()
        else:
            run.config["sinks"] = (
                {"stuck": stuck | {"when_full": "drop_oldest"}} if cure == "shed" else {}
            )
            await run.reload()
            await run.send(0, n=6)
        freed.set()
    assert len(run.rows["wire"]) == 6 + bool(cure)


async def test_a_refused_reload_leaves_a_sink_waiting_as_it_was(monkeypatch):
    monkeypatch.setattr(stages, "_SECONDS_BEFORE_STALLED", 0.2)
    freed = asyncio.Event()
    stuck = {"type": "callback", "input": "wire", "function": lambda _: freed.wait()}
    async with monitor(sinks={"a": stuck, "b": stuck}) as run:
        for number in range(6):
            await run.send(0, n=number)
        run.config["sinks"] = {"a": stuck, "b": stuck | {"when_full": "drop_oldest"}}
        with pytest.raises(StreampipeError, match='the sink "a" is stalled'):
            await run.reload()
        assert not run.pipeline._run.stages["b"].sheds
        freed.set()
    assert run.node("b")["out"] == 6


@options
class Stamp(OperatorSpec):
    path: str = option("A file, whose text is added to each record.")

    def build(self, context):
        text = Path(self.path).read_text()

        class Stamping(Operator):
            def process(self, batch):
                yield Batch({"stamp": [text] * len(batch)})

        return Stamping()


async def test_an_operator_reads_its_file_again(monkeypatch):
    from streampipe.component import registry

    monkeypatch.setitem(registry._registered["operator"], "stamp", Stamp)
    Path("table").write_text("old")
    stamp = {"type": "stamp", "input": "wire", "path": "table"}
    async with monitor("stamp", operators={"stamp": stamp}) as run:
        Path("table").unlink()
        with pytest.raises(NodeError, match="stamp: table: No such file"):
            await run.reload()
        await run.send(0)
        Path("table").write_text("new")
        await run.reload()
        await run.send(0)
    assert run.rows["stamp"] == [{"stamp": "old"}, {"stamp": "new"}]


async def test_yaml_is_read_again_with_its_variables_and_added_sinks(tmp_path):
    text = "sources: {wire: {type: udp, listen: 0}}\n"
    text += "operators: {%s: {type: filter, input: wire, where: '${W}'}}"
    pipeline = Pipeline.from_yaml(write_config(tmp_path, text % "a"), {"W": "v > 1"})
    pipeline.add_sink("mine", sinks.callback(print), input="wire")
    with pytest.raises(StreampipeError, match="only a running pipeline"):
        await pipeline.reload()
    running = asyncio.create_task(pipeline.run())
    write_config(tmp_path, text % "b")
    assert await pipeline.reload() == {
        "kept": {"wire": [], "mine": []},
        "added": ["b"],
        "reset": {},
        "removed": ["a"],
    }
    pipeline.stop()
    assert_balanced(await running)
    await until(lambda: asyncio.all_tasks() == {asyncio.current_task()})


def variations(port, metrics_port, taken_port):
    """Configs that all count every record into `out` and copy it to `copy`, among bad ones."""
    base = {
        "sources": {"wire": {"type": "udp", "listen": port}},
        "operators": alerting(window="1s"),
        "sinks": {
            "copy": {"type": "jsonl", "input": "wire", "path": "copy"},
            "out": {"type": "jsonl", "input": "stats", "path": "out"},
            "view": {"type": "prometheus", "input": ["stats"], "listen": metrics_port},
        },
    }
    edits = [
        (True, lambda c: None),
        (True, lambda c: c["operators"]["hot"].update(when="n > 3")),
        (False, lambda c: c["operators"]["hot"].update(when="n >")),
        (True, lambda c: c["operators"]["stats"].update(max_keys=7)),
        (True, lambda c: c["sources"]["wire"].update(max_line=4096)),
        (False, lambda c: c["sources"].update(more={"type": "tcp", "listen": taken_port})),
        (
            True,
            lambda c: c["operators"]["stats"]["metrics"].update(s={"type": "max", "field": "v"}),
        ),
        (
            True,
            lambda c: c["sinks"].update(events={"type": "csv", "input": "hot", "path": "events"}),
        ),
        (False, lambda c: c["sinks"]["out"].update(path="pipeline.yaml")),
        (True, lambda c: c["sinks"]["view"].update(max_series=50)),
    ]
    for is_good, edit in edits:
        edit(config := copy.deepcopy(base))
        yield is_good, config


class Sender(threading.Thread):
    """Numbered records at a steady rate, ten to a datagram, for two minutes at most."""

    def __init__(self, port, rate):
        super().__init__()
        self.port, self.rate, self.sent, self.enough = port, rate, 0, threading.Event()

    def run(self):
        began = time.monotonic()
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not self.enough.wait(0.002) and (passed := time.monotonic() - began) < 120:
                while self.sent < passed * self.rate:
                    lines = (b'{"v":%d}\n' % (self.sent + n) for n in range(1, 11))
                    sender.sendto(b"".join(lines), ("127.0.0.1", self.port))
                    self.sent += 10


def test_a_hundred_reloads_under_load_lose_repeat_and_leak_nothing(tmp_path):
    port, metrics_port = free_port(socket.SOCK_DGRAM), free_port()
    sender, usage = Sender(port, 20_000), []
    with socket.create_server(("127.0.0.1", 0)) as taken:
        configs = list(variations(port, metrics_port, taken.getsockname()[1]))
        with service(tmp_path, configs[0][1], "--report", "report", "--max-loss", "0") as process:
            wait_for(lambda: get(metrics_port, "/-/ready")[0] == 200)
            sender.start()
            try:
                for _ in range(10):
                    for is_good, config in configs:
                        assert process.reload(config).startswith("reloaded") == is_good, process.log
                    own = psutil.Process(process.pid)
                    usage.append((own.num_fds(), own.num_threads(), own.memory_info().rss))
            finally:
                sender.enough.set()
                sender.join()
            process.terminate()
            assert process.wait(60) == 0, process.log
    with open(tmp_path / "copy") as lines:
        assert [json.loads(line)["v"] for line in lines] == list(range(1, sender.sent + 1))
    assert sum(row["n"] for row in json_lines((tmp_path / "out").read_text())) == sender.sent
    report = json.loads((tmp_path / "report").read_text())
    assert_balanced(report)
    assert report["reloads"] == {"applied": 70, "refused": 30}
    descriptors, threads, memory = zip(*usage, strict=True)
    # A write in progress has a thread of its own, so the least of a few samples is compared.
    assert min(descriptors[-3:]) <= max(descriptors[:3])
    assert min(threads[-3:]) <= max(threads[:3])
    assert memory[-1] - memory[2] < 10 << 20
