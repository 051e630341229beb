import asyncio
import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from streampipe import Batch, NodeError, Pipeline, sinks
from streampipe.component import Reading, Sink, SinkSpec, SourceSpec, option
from streampipe.component.options import options
from streampipe.runtime import stages
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sources.threaded import ThreadedSource
from tests.service import COUNT, get, monitor, service, wait_for
from tests.support import assert_balanced, free_port, json_lines, rows_of, until

# The command, with its limits in time shortened.
IMPATIENT = [
    sys.executable,
    "-c",
    "import streampipe.cli.signals as s, streampipe.runtime.stages as t, streampipe.cli as c;"
    "t._SECONDS_BEFORE_STALLED = s.DRAIN_SECONDS = s._PROGRESS_SECONDS = 0.5;"
    "import os; s.LAST_RESORT_SECONDS = float(os.environ.get('LAST_RESORT', 60)); c.main()",
]


def endless(port, **out):
    return {
        "sources": {"wire": {"type": "traffic", "packets": 10**12}},
        "operators": {"stats": {"type": "aggregate", "input": "wire", "metrics": COUNT}},
        "sinks": {
            "out": {"type": "jsonl", "input": "wire", **out},
            "total": {"type": "jsonl", "input": "stats", "path": "total"},
            "view": {"type": "prometheus", "input": "stats", "listen": port},
        },
    }


@pytest.mark.parametrize(("when_full", "code"), [("wait", 1), ("drop_oldest", 0)])
def test_a_stalled_stdout_is_not_ready_and_sigterm_still_ends_it(tmp_path, when_full, code):
    port = free_port()
    config, how = (
        endless(port, when_full=when_full),
        {"command": IMPATIENT, "stdout": subprocess.PIPE},
    )
    with service(tmp_path, config, "--report", "report", **how) as process:
        wait_for(lambda: get(port, "/-/ready")[1].startswith("out: it has been blocked"))
        assert get(port, "/-/ready")[0] == 503
        assert 'streampipe_node_healthy{node="out"} 0.0' in get(port, "/metrics")[1]
        process.terminate()
        assert process.wait(30) == code
    nodes = (report := json.loads((tmp_path / "report").read_text()))["nodes"]
    assert_balanced(report)
    undelivered = nodes["out"]["dropped"]["undelivered"]
    assert f"out: gave up waiting for it, and up to {undelivered:,} rows were not" in process.log
    assert json_lines((tmp_path / "total").read_text()) == [
        {"n": nodes["wire"]["in"], "partial": True}
    ]


def test_sigterm_ends_a_process_whose_stderr_is_stuck(tmp_path):
    unread, full = os.pipe()
    os.set_blocking(full, False)
    with pytest.raises(BlockingIOError):  # noqa: PT012
        while True:
            os.write(full, bytes(4096))
    os.set_blocking(full, True)
    port, env = free_port(), {**os.environ, "LAST_RESORT": "1"}
    try:
        with service(tmp_path, endless(port), command=IMPATIENT, stderr=full, env=env) as process:
            wait_for(lambda: listens(port))  # and then it says so
            process.terminate()
            assert process.wait(30) == 1
    finally:
        os.close(unread)
        os.close(full)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_sigterm_ends_a_wait_for_a_pipe_to_be_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    config = endless(0, path="pipe")
    config["sources"]["wire"] = {"type": "tcp", "listen": (port := free_port())}
    with service(tmp_path, config, command=IMPATIENT) as process:
        wait_for(lambda: listens(port))
        process.terminate()
        assert process.wait(30) == 1
    assert "out: the run was stopped before it had opened" in process.log


def test_sighup_from_a_terminal_that_has_closed_stops_the_run(tmp_path):
    terminal, inside = os.openpty()
    config = endless(port := free_port(), path="/dev/null")
    config["sources"]["wire"] = {"type": "udp", "listen": 0}
    with service(tmp_path, config, "--quiet", stderr=inside) as process:
        wait_for(lambda: get(port, "/-/ready")[0] == 200)
        os.close(inside)
        os.close(terminal)
        process.send_signal(1)
        assert process.wait(30) == 0
    assert json_lines((tmp_path / "total").read_text()) == [{"n": 0, "partial": True}]


@pytest.mark.parametrize("checkpoint", [None, {"every": "1ms"}])
async def test_a_sink_that_sheds_keeps_the_newest_and_holds_nobody_up(tmp_path, checkpoint):
    slow, quick, freed = [], [], asyncio.Event()

    async def write(batch):
        await freed.wait()
        slow.append(batch)

    config = {"sources": {"in": {"type": "records", "items": range(1000), "batch_size": 5}}}
    pipeline = Pipeline.from_dict(
        config | {"checkpoint": checkpoint and {"path": tmp_path, **checkpoint}}
    )
    pipeline.add_sink("slow", sinks.callback(write, when_full="drop_oldest"), input="in")
    pipeline.add_sink("quick", sinks.callback(quick.append), input="in")
    running = asyncio.create_task(pipeline.run())
    await until(lambda: len(quick) == 200)
    assert_balanced(pipeline.report())
    freed.set()
    assert_balanced(report := await running)
    values = [row["value"] for row in rows_of(slow)]
    assert (values[-20:], values) == (list(range(980, 1000)), sorted(set(values)))
    assert report["nodes"]["slow"]["lost"] == {"queue_full": 1000 - len(values)}
    assert len(values) <= 5 * 65


async def test_what_waited_for_a_sink_that_sheds_is_lost_in_a_crash_and_counted(tmp_path):
    def pipeline(write):
        source = {"type": "records", "items": range(10**4), "batch_size": 5}
        config = {"sources": {"in": source}, "checkpoint": {"path": tmp_path, "every": "1ms"}}
        sink = sinks.callback(write, when_full="drop_oldest")
        return Pipeline.from_dict(config).add_sink("out", sink, input="in")

    first, batches = pipeline(lambda _: asyncio.Event().wait()), []
    running = asyncio.create_task(first.run())
    await until(lambda: first.report()["nodes"].get("out", {}).get("dropped"))
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    assert_balanced(report := await pipeline(batches.append).run())
    out, delivered = report["nodes"]["out"], sum(map(len, batches))
    assert (out["out"], out["lost"]) == (delivered, {"queue_full": 10**4 - delivered})


async def test_a_sink_that_keeps_up_sheds_nothing_of_a_large_window(tmp_path):
    config = {
        "sources": {"in": {"type": "records", "items": range(20_000)}},
        "operators": {"n": {"type": "aggregate", "input": "in", "by": "value", "metrics": COUNT}},
    }
    batches = []
    sink = sinks.callback(batches.append, when_full="drop_oldest")
    await Pipeline.from_dict(config).add_sink("out", sink, input="n").run()
    assert sum(map(len, batches)) == 20_000


async def test_a_program_chooses_how_long_a_stop_may_take(tmp_path):
    config = {"sources": {"in": {"type": "records", "items": range(99), "batch_size": 3}}}
    config["checkpoint"] = {"path": tmp_path, "every": "1h"}
    pipeline = Pipeline.from_dict(config)
    pipeline.add_sink("out", sinks.callback(lambda _: asyncio.Event().wait()), input="in")
    running = asyncio.create_task(pipeline.run())
    await until(lambda: pipeline.report()["nodes"].get("out", {}).get("held") == 18)
    pipeline.stop(timeout=0.1)
    with pytest.raises(
        NodeError, match=r"out: .* 18 rows were not delivered\. The next run resumes"
    ):
        await running
    batches = []
    await (
        Pipeline.from_dict(config).add_sink("out", sinks.callback(batches.append), input="in").run()
    )
    assert sum(map(len, batches)) == 99


async def test_a_sink_that_awaits_something_cancelled_fails_the_run():
    cancelled = asyncio.Future()
    cancelled.cancel()
    pipeline = Pipeline.from_dict({"sources": {"in": {"type": "records", "items": range(10**5)}}})
    with pytest.raises(NodeError, match="out: something that it awaited was cancelled"):
        await pipeline.add_sink("out", sinks.callback(lambda _: cancelled), input="in").run()


@options
class Background(SinkSpec):
    def build(self, context):
        class Failing(Sink):
            async def begin(self):
                threading.Thread(
                    target=context.fail, args=[OSError(0, "the disk fell out")]
                ).start()

            async def write(self, batch, origin):
                pass

        return Failing()


async def test_a_thread_of_an_idle_sink_can_fail_the_run():
    pipeline = Pipeline.from_dict({"sources": {"in": {"type": "udp", "listen": 0}}})
    with pytest.raises(NodeError, match="out: the disk fell out"):
        await pipeline.add_sink("out", Background(), input="in").run()


@options
class Threaded(SourceSpec):
    work: object = option("Called in the source's thread.")

    def build(self, context):
        work = self.work

        class Working(ThreadedSource):
            live = True

            def readings(self):
                work()
                while not self.stopping:
                    time.sleep(0.01)
                yield Reading(Batch())

        return Working()


async def test_a_thread_that_hangs_is_a_problem_until_it_moves(monkeypatch):
    monkeypatch.setattr(stages, "_SECONDS_BEFORE_STALLED", 0.2)
    freed = threading.Event()
    run = Run(Graph([Node("in", Threaded(work=freed.wait))]))
    running = asyncio.create_task(run.run())
    await until(lambda: "has not responded" in (run.report()["nodes"]["in"]["problem"] or ""))
    freed.set()
    await until(lambda: not run.report()["nodes"]["in"]["problem"])
    run.stop()
    await running


async def test_sources_that_are_only_silent_are_healthy(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    sources = {
        "udp": {"type": "udp", "listen": 0},
        "tcp": {"type": "tcp", "listen": 0},
        "log": {"type": "file", "path": tmp_path / "*.log", "follow": True},
        "pipe": {"type": "file", "path": pipe},
    }
    async with monitor(sources=sources) as run:
        await asyncio.sleep(1)
        for stage in run.pipeline._run.sources:
            await run.until(lambda stage=stage: 0 < stage.source.busy_for() < 0.5)


async def test_a_live_source_that_ends_beside_another_is_not_ready(tmp_path):
    async def brief():
        yield {"n": 1}

    port = free_port()
    sources = {"wire": {"type": "udp", "listen": 0}, "brief": {"type": "records", "items": brief()}}
    Path(tmp_path / "log").write_text('{"n": 1}\n')  # noqa: ASYNC240
    sources["file"] = {"type": "file", "path": tmp_path / "log"}
    view = {"view": {"type": "prometheus", "input": "wire", "listen": port}}
    async with monitor(sources=sources, sinks=view) as run:
        await run.until(lambda: run.node("brief")["problem"] and run.node("file")["out"])
        answer = await asyncio.to_thread(get, port, "/-/ready")
    assert answer == (503, "brief: its stream has ended\n")
