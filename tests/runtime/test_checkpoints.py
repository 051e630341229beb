"""Stopping, failing and refusing, inside one process. test_crashes.py kills real ones."""

# ruff: noqa: ASYNC240

import asyncio
import json
import socket
from pathlib import Path

import pytest

from streampipe import Pipeline, envelope, sinks
from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError, InputError, NodeError
from streampipe.runtime import checkpoints, stages
from streampipe.sources.embedded.records import IterableSource
from tests.live import running
from tests.support import (
    SECOND,
    T0,
    assert_balanced,
    free_port,
    json_lines,
    pcap_bytes,
    pcap_record,
    udp_frame,
    until,
)

OUT, CHECKPOINT = Path("out.jsonl"), Path("state/checkpoint")
TOTALS = {"records": {"type": "count"}}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counting(sources=None, window="10s", **sink):
    """By default, two sources that cover the same 200 s in batches of different lengths."""
    items = [{"ts": T0 + second * SECOND} for second in range(200)]
    sources = sources or {
        name: {"type": "records", "items": items, "time": "ts", "batch_size": size}
        for name, size in (("slow", 3), ("fast", 35))
    }
    stats = {"type": "aggregate", "input": list(sources), "window": window, "metrics": TOTALS}
    return {
        "sources": sources,
        "operators": {"stats": stats},
        "sinks": {"out": {"type": "jsonl", "input": "stats", "path": OUT, **sink}},
        "checkpoint": {"path": "state", "every": "1ms"},
    }


def watched(config, on_batch=lambda pipeline, number: None):
    """A pipeline with one more sink, which calls `on_batch` for each batch of results."""
    pipeline, numbers = Pipeline.from_dict(config), iter(range(10**6))
    sink = sinks.callback(lambda _: on_batch(pipeline, next(numbers)))
    return pipeline.add_sink("watcher", sink, input="stats")


async def stopped_at(batch, config):
    return await watched(config, lambda pipeline, number: number == batch and pipeline.stop()).run()


def counts():
    return [row["records"] for row in json_lines(OUT.read_text())]


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def capture(seconds, path="in.pcap"):
    Path(path).write_bytes(pcap_bytes((T0 + each * SECOND, udp_frame()) for each in seconds))
    return {"wire": {"type": "pcap", "path": "*.pcap"}}


async def refusal(config, kind=InputError):
    """The message of a run that must fail, and leave every file as it was."""

    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = files()
    with pytest.raises(kind) as caught:
        await watched(config).run()
    assert files() == before
    return str(caught.value)


@pytest.mark.parametrize("batch", range(8))
async def test_a_stop_keeps_windows_open_for_every_source(batch):
    report = await stopped_at(batch, counting())
    assert report["interrupted"]
    assert len(counts()) < 20
    report = await watched(counting()).run()
    assert counts() == [20] * 20
    assert "partial" not in OUT.read_text()
    assert report["nodes"]["stats"]["in"] == 400, "the account covers both runs"
    assert_balanced(report)


async def test_a_stop_while_the_last_windows_go_out_does_not_mark_them_partial():
    config = counting(capture(range(200)), {"size": "10s", "lateness": "1h"})
    config["operators"]["all"] = {"type": "aggregate", "input": "stats", "metrics": TOTALS}
    config["sinks"]["out"]["input"] = "all"
    assert (await stopped_at(0, config))["interrupted"]
    assert json_lines(OUT.read_text()) == [{"records": 20}]


async def test_a_live_source_is_drained_into_the_checkpoint():
    address = "127.0.0.1", free_port(socket.SOCK_DGRAM)
    source = {"type": "udp", "listen": f"127.0.0.1:{address[1]}"}
    stats = {"type": "aggregate", "window": {"count": 5}, "metrics": TOTALS}
    found = []
    for _ in range(2):
        async with running(source, stats, checkpoint={"path": "state", "every": "1h"}) as run:
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.sendto(b'{"n": 1}\n' * 3, address)
        found.append([row["records"] for row in run.rows])
    assert found == [[], [5]]


@pytest.mark.parametrize("window", ["10s", None, {"count": 7}])
async def test_a_finished_run_reads_only_new_input(window):
    config = counting(capture(range(20)), window)
    await watched(config).run()
    first = OUT.read_bytes()
    await watched(config).run()
    assert OUT.read_bytes() == first
    append("in.pcap", pcap_record(T0 + 20 * SECOND, udp_frame()))
    capture(range(21, 25), "later.pcap")
    await watched(config).run()
    assert OUT.read_bytes().startswith(first)
    assert (sum(counts()), counts()[-1]) == (25, 5)


async def test_a_capture_that_ended_inside_a_record_is_read_on_when_it_has_grown():
    config, whole = counting(capture(range(20))), Path("in.pcap").read_bytes()
    for size in (300, 300, 310, 700, len(whole)):
        Path("in.pcap").write_bytes(whole[:size])
        await watched(config).run()
    assert sum(counts()) == 20


async def test_what_was_in_the_file_or_was_added_between_runs_is_kept():
    OUT.write_text('{"records": -1}\n')
    await stopped_at(3, counting(append=True))
    append(OUT, b'{"records": -2}\n')
    written = len(counts())
    await watched(counting(append=True)).run()
    assert counts() == [-1, *[20] * (written - 2), -2, *[20] * (22 - written)]


async def test_a_failing_sink_is_named_and_the_run_resumes_whole():
    def fail(_, number):
        if number == 9:
            raise ConnectionError("the database is down")

    with pytest.raises(NodeError, match="watcher: ConnectionError: the database is down"):
        await watched(counting(), fail).run()
    append(OUT, b'{"half a li')
    seen = []
    await watched(counting(), lambda _, number: seen.append(number)).run()
    assert counts() == [20] * 20
    assert len(seen) >= 11, "the batch that failed is offered again"


async def test_a_stalled_sink_holds_the_sources_back_and_the_run_resumes_whole(monkeypatch, caplog):
    monkeypatch.setattr(stages, "_SECONDS_BEFORE_STALLED", 0.3)
    config = counting()
    config["checkpoint"]["every"] = "1h"  # or the wait for a checkpoint would hold them back
    pipeline = watched(config, lambda _, number: number == 2 and asyncio.Event().wait())
    task = asyncio.create_task(pipeline.run())
    await until(lambda: pipeline.report()["nodes"].get("watcher", {}).get("held") == 6)
    await until(lambda: "watcher: a write has taken 0.3 s" in caplog.text)
    nodes = pipeline.report()["nodes"]
    assert (nodes["watcher"]["out"], nodes["watcher"]["held"]) == (2, 6)
    assert nodes["slow"]["in"] < 100
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    await watched(config).run()
    assert counts() == [20] * 20


async def test_a_source_is_told_only_of_positions_that_are_on_the_disk(monkeypatch):
    told = []

    async def committed(_, position):
        told.append((position, stored()["states"]["only"][0]))

    monkeypatch.setattr(IterableSource, "committed", committed)
    config = counting({"only": counting()["sources"]["slow"]})
    await watched(config, lambda *_: asyncio.sleep(0.002)).run()
    assert told[-1] == (200, 200)
    assert all(position == on_disk for position, on_disk in told)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["operators"]["stats"].update(window="5s"), '"stats" has changed (window)'),
        (lambda c: c["sources"]["slow"].update(items=[1]), '"slow" has changed (items)'),
        (lambda c: c["sinks"]["out"].update(type="csv"), '"out" has changed (type)'),
        (
            lambda c: c["operators"]["stats"].update(metrics={"records": {"type": "rate"}}),
            '"stats" has changed (metrics)',
        ),
    ],
)
async def test_a_changed_config_is_refused(change, message):
    await stopped_at(3, counting())
    change(config := counting())
    assert message in await refusal(config, ConfigError)


async def test_the_interval_and_a_default_that_is_spelled_out_are_no_change():
    await stopped_at(3, counting())
    config = counting(window={"size": "10s", "idle": "1s"}, append=False)
    await watched(config | {"checkpoint": {"path": "state"}}).run()
    assert counts() == [20] * 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: capture(range(1, 21)), "in.pcap has changed"),
        (lambda: capture(range(19)), "in.pcap has changed"),
        (lambda: capture(range(5), "earlier.pcap"), "in.pcap, which is no longer input 1"),
        (lambda: Path("in.pcap").unlink(), "no file matches"),
    ],
)
async def test_a_changed_input_is_refused(change, message):
    config = counting(capture(range(20)))
    await watched(config).run()
    change()
    assert message in await refusal(config, NodeError)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (OUT.unlink, "is gone, or shorter"),
        (lambda: OUT.write_bytes(OUT.read_bytes()[:-1]), "is gone, or shorter"),
        (lambda: OUT.write_text("someone else's\n" * 1000), "has changed since"),
    ],
)
async def test_a_changed_output_is_refused(change, message):
    await stopped_at(3, counting())
    change()
    assert f"out.jsonl {message}" in await refusal(counting())


def stored():
    payload = envelope.unseal(CHECKPOINT.read_bytes(), checkpoints.TAG, checkpoints.VERSION, "")[1]
    return unpack(payload)


def sealed(state, version=checkpoints.VERSION):
    return envelope.seal(checkpoints.TAG, version, pack(state))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a stored checkpoint"),
        (lambda data: data[:-9], "is damaged: it has"),
        (lambda data: data.replace(b"stats", b"stets", 1), "checksum does not match"),
        (lambda data: sealed(stored(), checkpoints.VERSION + 1), "Upgrade streampipe"),
        (lambda data: sealed([]), "it is damaged"),
        (lambda data: sealed(stored() | {"states": {}}), "it is damaged"),
        (
            lambda data: sealed(
                stored() | {"accounts": json.loads(json.dumps(stored()["accounts"]), parse_int=str)}
            ),
            "is not numbers",
        ),
    ],
)
async def test_a_damaged_or_newer_checkpoint_is_refused(damage, message):
    await stopped_at(3, counting())
    CHECKPOINT.write_bytes(damage(CHECKPOINT.read_bytes()))
    said = await refusal(counting())
    assert said.startswith("cannot resume from state/checkpoint: ")
    assert message in said
    assert said.endswith("Nothing was changed. To start again from the beginning, move state away.")


async def test_a_draft_left_by_a_crash_is_ignored():
    await stopped_at(3, counting())
    CHECKPOINT.with_suffix(".new").write_bytes(b"SPIP")
    await watched(counting()).run()
    assert counts() == [20] * 20


async def test_a_file_in_place_of_the_folder_is_refused():
    Path("state").write_text("notes")
    message = await refusal(counting(), NodeError)
    assert message == "checkpoint: cannot use the folder state: it is a file"


@pytest.mark.parametrize("view", ["dashboard", "prometheus"])
async def test_a_view_may_come_and_go_between_runs(view):
    viewed = counting()
    viewed["sinks"]["view"] = {"type": view, "input": "stats", "listen": 0}
    await stopped_at(0, counting())
    await stopped_at(0, viewed)
    assert len(counts()) < 20
    assert_balanced(await watched(counting()).run())
    assert counts() == [20] * 20


async def test_a_parquet_file_that_has_gone_is_named(caplog):
    config = counting(type="parquet", path="parts")
    await stopped_at(0, config)
    last = max(Path("parts").glob("part-*"))
    last.unlink()
    await watched(config).run()
    assert f"{last} is gone" in caplog.text
