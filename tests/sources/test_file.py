import asyncio
import csv
import gzip
import json
import math
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import aclosing
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streampipe import NodeError, sources
from streampipe.component import Context
from streampipe.component.state import pack, unpack
from streampipe.sources.files.file import File, file
from tests.support import (
    COMMAND,
    ROOT,
    T0,
    cli,
    collect,
    json_lines,
    pcap_bytes,
    rows_of,
    run_config,
    udp_frame,
    until,
    write_config,
)

CAPTURE = pcap_bytes([(T0, udp_frame(src_port=7))])


def numbered(start, end):
    return "".join(f'{{"n":{n}}}\n' for n in range(start, end))


@pytest.mark.parametrize(
    ("name", "content", "field"),
    [
        ("a.csv", b'{"v":7}\n', "v"),
        ("a.log", b'starting up\n{"v":7}\n', "v"),
        ("a", gzip.compress('{"v":7}'.encode("utf-16"), mtime=0), "v"),
        ("a.txt", b"k;v\nx;7\n", "v"),
        ("a.tsv", b"k,v\nx,7\n", "v"),
        ("a", b"v\n7\n", "v"),
        ("a", b"7\n", "value"),
        ("a.log", b"#separator \\x09\n#fields\tv\n#types\tcount\n7\n", "v"),
        ("a.jsonl", CAPTURE, "src_port"),
    ],
)
async def test_content_and_name_decide_the_format(tmp_path, name, content, field):
    (tmp_path / name).write_bytes(content)
    assert [row[field] for row in await collect(file(tmp_path / name))] == [7]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'[{"v":1},\n{"v":2}]', "a JSON document"),
        (b'{\n  "v": 1\n}\n', "a JSON document"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"Jan  5 host sshd: hello\nJan  5 host sshd: bye\n", "It starts: Jan  5 host"),
        (gzip.compress(b"PAR1", mtime=0), "index at the end"),
    ],
)
async def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(NodeError, match=cause):
        await collect(file(tmp_path / "a"))


async def test_bad_lines_go_to_the_side_output_or_the_account(tmp_path):
    (tmp_path / "a1").write_text('{"v":1}\noops\n{"v":2}\n')
    (tmp_path / "a2").write_text('{"v":"three"}\n')
    (tmp_path / "a3").touch()
    config = {
        "sources": {"log": {"type": "file", "path": tmp_path / "a*"}},
        "operators": {
            "sum": {
                "type": "aggregate",
                "input": "log",
                "metrics": {"v": {"type": "sum", "field": "v"}},
            }
        },
    }
    rows, nodes = await run_config(config, "sum")
    assert (rows, nodes["log"]["dropped"]) == ([{"v": 3}], {"malformed": 1, "wrong_type": 1})
    rows, nodes = await run_config(config, "log.bad")
    assert [row["place"] for row in rows] == [f"{tmp_path}/a1:2", f"{tmp_path}/a2:1"]
    assert (nodes["log"]["out"], nodes["log"]["dropped"]) == (4, {})


async def test_a_misspelled_field_gets_the_fields_seen(tmp_path, caplog):
    (tmp_path / "a").write_text('{"latency":1,"host":"x"}\n')
    config = {
        "sources": {"log": {"type": "file", "path": tmp_path / "a"}},
        "operators": {
            "sum": {
                "type": "aggregate",
                "input": "log",
                "metrics": {"v": {"type": "sum", "field": "latncy"}},
            }
        },
    }
    await run_config(config, "sum")
    assert '"latncy". Did you mean "latency"? Fields seen: latency, host' in caplog.text


@pytest.mark.parametrize(
    ("name", "key", "field"),
    [("nasa_19950801.tsv", "method", "bytes"), ("zeek_conn_wikipedia.log", "proto", "duration")],
)
async def test_public_logs_give_numpys_answers(shared, name, key, field):
    path = shared / "logs" / name
    lines = [line.removeprefix("#fields\t") for line in path.read_text("latin-1").splitlines()]
    table = list(
        csv.DictReader(
            (line for line in lines if line[0] != "#"), delimiter="\t", quoting=csv.QUOTE_NONE
        )
    )
    shares = ["0.5", "0.9", "0.99"]
    metrics = {
        "n": {"type": "count"},
        "sum": {"type": "sum", "field": field},
        "q": {"type": "quantiles", "field": field, "q": list(map(float, shares))},
    }
    config = {
        "sources": {"log": {"type": "file", "path": path}},
        "operators": {
            "stats": {"type": "aggregate", "input": "log", "by": key, "metrics": metrics}
        },
    }
    rows, nodes = await run_config(config, "stats")
    assert nodes["log"]["dropped"] == {}
    assert {row[key]: row["n"] for row in rows} == Counter(record[key] for record in table)
    for row in rows:
        values = np.sort([float(r[field]) for r in table if r[key] == row[key] and r[field] != "-"])
        assert row["sum"] == pytest.approx(values.sum(), rel=1e-12)
        for share, found in zip(shares, row["q"], strict=True):
            assert (
                found["lower"]
                == found["upper"]
                == values[math.ceil(Fraction(share) * len(values)) - 1]
            )


async def readings_of(spec, position=None):
    source = spec.build(Context(checkpointed=True))
    if position is not None:
        source.restore(unpack(pack(position)))
    await source.open()
    async with aclosing(source.read()) as readings:
        return [reading async for reading in readings]


@pytest.mark.parametrize("kind", ["jsonl", "utf-16 csv", "gzip", "parquet", "paced"])
async def test_a_resumed_run_cuts_the_same_batches(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(sys.modules[File.__module__], "_BUFFER_BYTES", 256)
    records = [
        {"ts": 1e9 + n / 100, "k": "é" * (n % 7), "v": n if n < 20 else n + 0.5} for n in range(40)
    ]
    text = "".join(json.dumps(record) + "\n" + "bad\n" * (record["v"] == 9) for record in records)
    for path in (tmp_path / "a1", tmp_path / "a2"):
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(records), path, row_group_size=9)
        elif kind == "utf-16 csv":
            rows = [records[0], *(record.values() for record in records)]
            path.write_text("".join(";".join(map(str, row)) + "\n" for row in rows), "utf-16")
        else:
            path.write_bytes(gzip.compress(text.encode()) if kind == "gzip" else text.encode())
    spec = File(f"{tmp_path}/a1", speed=1.5) if kind == "paced" else File(f"{tmp_path}/a*")

    def content(readings):
        return [(repr(r.batch.to_dicts()), r.tally and r.tally.dropped) for r in readings]

    unbroken = await readings_of(spec)
    assert len(unbroken) >= 10
    assert sum(len(reading.batch) for reading in unbroken) == (40 if kind == "paced" else 80)
    for cut in range(0, len(unbroken), 3):
        assert content(await readings_of(spec, unbroken[cut].position)) == content(
            unbroken[cut + 1 :]
        )


@pytest.mark.parametrize(
    ("follow", "number"), [(False, signal.SIGTERM), (True, signal.SIGTERM), (True, signal.SIGKILL)]
)
async def test_a_signal_while_reading_loses_and_repeats_no_line(tmp_path, follow, number):
    log, out = tmp_path / "a.jsonl", tmp_path / "out"
    config = {
        "sources": {"log": {"type": "file", "path": log, "follow": follow}},
        "operators": {"few": {"type": "filter", "input": "log", "where": "n % 1000 == 0"}},
        "sinks": {"out": {"type": "jsonl", "input": "few", "path": out}},
        "checkpoint": {"path": tmp_path / "state", "every": "1ms"},
    }
    command = [*COMMAND, "run", write_config(tmp_path, config), "--report", tmp_path / "report"]

    async def run(lines, awaited, ending):
        with log.open("a") as appended:
            appended.write(lines)
        process = await asyncio.create_subprocess_exec(*command, stderr=subprocess.DEVNULL)
        try:
            await until(lambda: out.exists() and f":{awaited}}}" in out.read_text(), 90)
        finally:
            if ending and process.returncode is None:
                process.send_signal(ending)
            await process.wait()
        return process.returncode

    await run(numbered(0, 1_000_000), 40_000, number)
    assert await run(numbered(1_000_000, 1_000_001), 1_000_000, follow and signal.SIGTERM) == 0
    assert [row["n"] for row in json_lines(out.read_text())] == list(range(0, 1_000_001, 1000))
    assert json.loads((tmp_path / "report").read_text())["nodes"]["log"]["out"] == 1_000_001


async def test_a_stored_position_of_version_1_still_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").write_text("time;v\n1767607200;1,5\n1767607201;2\n")
    stored = unpack((ROOT / "tests/sources/file_position.v1").read_bytes())
    rows = rows_of(reading.batch for reading in await readings_of(File("a"), stored))
    assert repr(rows) == repr([{"ts": "2026-01-05T10:00:01Z", "time": 1767607201, "v": 2.0}])


async def test_a_run_to_the_end_goes_on_after_rotation(tmp_path):
    log = tmp_path / "app.log"
    config = {
        "sources": {"log": {"type": "file", "path": log}},
        "checkpoint": {"path": tmp_path / "state"},
    }

    async def run():
        return [row["n"] for row in (await run_config(config, "log"))[0]]

    log.write_text(numbered(0, 5))
    assert await run() == list(range(5))
    (tmp_path / "app.log.2.gz").write_bytes(gzip.compress(numbered(0, 8).encode()))
    (tmp_path / "app.log.1").write_text(numbered(8, 10))
    log.write_text(numbered(10, 20))
    assert await run() == list(range(5, 20))
    assert await run() == []
    log.write_text(numbered(50, 70))
    with pytest.raises(NodeError, match="has changed since the checkpoint"):
        await run()


@pytest.mark.parametrize("line", [b'{"v":1}\n', b"k,v\na,1\n", b"1\n"])
def test_one_line_on_stdin_and_then_silence_closes_its_window(tmp_path, line):
    config = """
    sources: {log: {type: file, path: "-"}}
    operators:
      n:
        type: aggregate
        input: log
        window: {size: 200ms, idle: 50ms}
        metrics: {n: {type: count}}
    sinks: {out: {type: jsonl, input: n}}
    """
    command = [*COMMAND, "run", write_config(tmp_path, config)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(line)
        process.stdin.flush()
        row = json.loads(process.stdout.readline())
        assert row["n"] == 1
    assert process.returncode == 0


async def test_speed_paces_a_replay_and_one_wrong_date_stalls_nothing(tmp_path):
    times = [1e9 + n for n in range(10)]
    times[4] = times[-1] = 4e9
    (tmp_path / "a").write_text("".join(f'{{"ts":{ts}}}\n' for ts in times))
    (tmp_path / "b").write_bytes(pcap_bytes((T0 + n * 10**9, udp_frame()) for n in range(9)))
    for source, fast in [
        (file(tmp_path / "a", speed=40), file(tmp_path / "a")),
        (sources.pcap(tmp_path / "b", speed=40), sources.pcap(tmp_path / "b")),
        (sources.traffic(packets=90, rate=10, speed=40), sources.traffic(packets=90, rate=10)),
    ]:
        began = time.monotonic()
        async with source.stream() as stream:
            batches = [batch async for batch in stream]
        assert time.monotonic() - began >= 7 / 40
        assert len(batches) >= 5
        assert [row for batch in batches for row in batch.to_dicts()] == await collect(fast)


def test_summary_of_a_log_from_a_file_or_a_pipe(tmp_path):
    text = "time,host,ms\n" + "".join(
        f"{1767607200 + n},h{n % 3 // 2},{n or ''}\n" for n in range(101)
    )
    (tmp_path / "a").write_text(text)
    found = json.loads(cli("summary", tmp_path / "a", "--json").stdout)
    assert (found["records"], found["first_time"], found["seconds"]) == (
        101,
        "2026-01-05T10:00:00Z",
        100,
    )
    ms, host = found["fields"]["ms"], found["fields"]["host"]
    assert (ms["count"], ms["sum"], [q["value"] for q in ms["quantiles"]]) == (
        100,
        5050,
        [1, 50, 90, 99, 100],
    )
    assert [(top["key"], top["value"]) for top in host["top"]] == [("h0", 68), ("h1", 33)]
    shown = cli("summary", "-", input=gzip.compress(text.encode()), text=False).stdout.decode()
    assert "p50 50  p90 90" in shown
    assert "1 missing" in shown


def test_summary_of_a_piped_capture_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "streampipe", "summary", "-", "--json"]
    done = subprocess.run(command, input=CAPTURE, capture_output=True)
    assert json.loads(done.stdout)["packets"] == 1
    for module in (b" pyarrow", b" rich", b"formats.text"):
        assert module not in done.stderr
