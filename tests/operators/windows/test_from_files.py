"""Over finished files, each window gets all of its records, whatever their order."""

import bz2
import gzip
import json
import random
import signal
import subprocess
import time

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from streampipe import NodeError, Pipeline, sinks
from streampipe.batch.times import parse_time
from streampipe.operators.windows import pane_store, record_sorter
from streampipe.runtime import spill_file
from streampipe.sources.files import file
from tests.support import (
    COMMAND,
    SECOND,
    T0,
    assert_balanced,
    cli,
    json_lines,
    pcap_bytes,
    rows_of,
    run_config,
    udp_frame,
    write_config,
)

START = T0 // SECOND
HOUR = list(range(3600))
METRICS = {
    "n": {"type": "count"},
    "total": {"type": "sum", "field": "ms"},
    "ms": {"type": "quantiles", "field": "ms", "q": [0.5, 0.99]},
}


@pytest.fixture
def little_memory(monkeypatch):
    """Small inputs then spill, and merge their runs in several passes, as huge ones would."""
    monkeypatch.setattr(file, "_BUFFER_BYTES", 4096)
    monkeypatch.setattr(spill_file, "_BYTES_IN_MEMORY", 2000)
    monkeypatch.setattr(pane_store, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(pane_store, "_LONG_RUN", 20)
    for name, value in {"BUFFER_ROWS": 100, "BLOCK_ROWS": 16, "RUNS_AT_ONCE": 3}.items():
        monkeypatch.setattr(record_sorter, f"_{name}", value)
    monkeypatch.setattr(record_sorter, "_BLOCKS_AT_ONCE", 4)


def log(records):
    records = ({"ts": START + each, "ms": 1} if type(each) is int else each for each in records)
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def config(paths, window="1m", metrics=METRICS, source="file", **options):
    stats = {"type": "aggregate", "input": "in", "window": window, "metrics": metrics, **options}
    return {"sources": {"in": {"type": source, "path": paths}}, "operators": {"stats": stats}}


def second(row):
    return (parse_time(row["window_start"]) - T0) // SECOND


def scattered(folder, seed, count=1500):
    """Records that are shuffled more or less, dealt among files, and named in any order."""
    chance = random.Random(seed)
    records = [
        {"ts": START + at, "key": chance.choice("abc"), "ms": int(chance.paretovariate(1) * 10)}
        for at in sorted(chance.randrange(300) for _ in range(count))
    ]
    reach = chance.choice([0, 30, 10_000])
    records.sort(key=lambda record: record["ts"] + chance.uniform(0, reach))
    files, interleaved, paths = chance.randint(1, 6), chance.random() < 0.5, []
    for part in range(files):
        size = -(-count // files)
        own = records[part::files] if interleaved else records[part * size : (part + 1) * size]
        pack = chance.choice([bytes, gzip.compress, bz2.compress])
        (path := folder / f"log.{part}").write_bytes(pack(log(own[:: chance.choice([1, -1])])))
        paths.append(str(path))
    return records, chance.sample(paths, files)


def by_duckdb(records, size, slide, keyed):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("log", pa.Table.from_pylist(records))
        return database.sql(f"""
            select start - {START}, {"key" if keyed else "null"}, count(*), sum(ms),
                   quantile_disc(ms, [0.5, 0.99])
            from log join range({START - 600}, {START + 600}, {slide}) as windows(start)
              on ts >= start and ts < start + {size}
            group by all order by all""").fetchall()


def exact_parts(rows):
    return [
        (second(row), row.get("key"), row["n"], row["total"], [q["value"] for q in row["ms"]])
        for row in rows
    ]


@pytest.mark.parametrize("seed", range(12))
async def test_any_arrangement_of_the_records_gives_duckdbs_rows(seed, tmp_path, little_memory):
    size, slide = [(10, 10), (30, 10), (6, 4)][seed % 3]
    records, paths = scattered(tmp_path, seed)
    keyed = seed % 2
    job = config(paths, {"size": size, "slide": slide}, by=["key"] * keyed)
    rows, nodes = await run_config(job, "stats")
    assert exact_parts(rows) == by_duckdb(records, size, slide, keyed)
    assert not nodes["stats"]["dropped"]
    assert not any("partial" in row for row in rows)
    assert (await run_config(job, "stats"))[0] == rows


async def test_bounds_hold_when_the_sketches_are_too_small_to_be_exact(tmp_path, little_memory):
    values = np.random.default_rng(0).lognormal(3, 2, 12_000)
    (tmp_path / "log").write_bytes(
        log({"ts": START + n * 7 % 30, "ms": ms} for n, ms in enumerate(values.tolist()))
    )
    metrics = {"ms": METRICS["ms"] | {"max_bytes": 2048}}
    rows, _ = await run_config(config(str(tmp_path / "log"), "10s", metrics), "stats")
    assert len(rows) == 3
    for index, row in enumerate(rows):
        own = values[np.arange(len(values)) * 7 % 30 // 10 == index]
        for found in row["ms"]:
            truth = np.quantile(own, found["q"], method="inverted_cdf")
            assert found["lower"] <= truth <= found["upper"]
        assert any(found["lower"] < found["upper"] for found in row["ms"])


@pytest.mark.parametrize(
    "files",
    [
        pytest.param([[*HOUR[:60], 3540, *HOUR[60:3540], *HOUR[3541:]]], id="one record ahead"),
        pytest.param([sorted(HOUR, key=lambda at: at - 30 * (at % 10 == 0))], id="sender ahead"),
        pytest.param([HOUR[2400:], HOUR[1200:2400], HOUR[:1200]], id="rotations"),
        pytest.param([HOUR[host::4] for host in range(4)], id="a file for each host"),
        pytest.param([HOUR[::-1]], id="newest first"),
        pytest.param(
            [HOUR[:1200] + HOUR[1200:1800:2] + HOUR[1201:1800:2] + HOUR[1800:]], id="step"
        ),
    ],
)
async def test_nothing_is_late(files, tmp_path):
    for index, seconds in enumerate(files):
        (tmp_path / f"access.log.{index}").write_bytes(log(seconds))
    rows, _ = await run_config(config(str(tmp_path / "access.log*")), "stats")
    assert [(second(row), row["n"]) for row in rows] == [(at, 60) for at in HOUR[::60]]


async def test_slow_requests_that_are_logged_at_completion_count(tmp_path):
    records = [{"ts": START + n / 100, "ms": 3180 if n % 20 == 0 else 152} for n in range(1000)]
    (tmp_path / "log").write_bytes(log(sorted(records, key=lambda r: r["ts"] + r["ms"] / 1000)))
    rows, _ = await run_config(config(str(tmp_path / "log"), "1s"), "stats")
    assert [row["ms"][1]["value"] for row in rows] == [3180] * 10


async def test_a_given_lateness_closes_windows_early_and_names_a_better_one(tmp_path, caplog):
    (tmp_path / "log").write_bytes(log([0, 70, 5, 71]))
    rows, nodes = await run_config(
        config(str(tmp_path / "log"), {"size": 60, "lateness": 0}), "stats"
    )
    assert ([row["n"] for row in rows], nodes["stats"]["dropped"]) == ([1, 2], {"late": 1})
    advised = caplog.text.partition("lateness to ")[2].split()[0]
    window = {"size": 60, "lateness": advised}
    rows, _ = await run_config(config(str(tmp_path / "log"), window), "stats")
    assert [row["n"] for row in rows] == [2, 2]


async def test_metrics_that_cannot_merge_see_an_ordered_file_in_its_order(tmp_path, little_memory):
    values = np.random.default_rng(1).permutation(4000).tolist()
    (tmp_path / "log").write_bytes(
        log({"ts": START + n // 50, "ms": v} for n, v in enumerate(values))
    )
    metrics = {"ms": METRICS["ms"] | {"method": "munro_paterson", "size": 8}}
    results = [
        (await run_config(config(str(tmp_path / "log"), window, metrics), "stats"))[0]
        for window in ({"size": 3}, {"size": 3, "lateness": 0})
    ]
    assert results[0] == results[1]


def cut_gzip(seconds):
    whole = gzip.compress(log(seconds))
    return whole[: len(whole) // 10]


@pytest.mark.parametrize("window", ["1m", {"size": "1m", "lateness": 0}, None])
async def test_the_row_at_which_a_file_is_cut_is_partial(window, tmp_path):
    (tmp_path / "log.gz").write_bytes(cut_gzip(HOUR))
    rows, _ = await run_config(config(str(tmp_path / "log.gz"), window), "stats")
    assert [row.get("partial") for row in rows] == [None] * (len(rows) - 1) + [True]
    assert len(rows) > 1 or window is None


@pytest.mark.parametrize("other", [HOUR, [3600 + at for at in HOUR]], ids=["host", "rotation"])
async def test_a_cut_file_makes_windows_partial_until_another_file_starts(other, tmp_path):
    (tmp_path / "a.gz").write_bytes(cut_gzip(HOUR))
    (tmp_path / "b").write_bytes(log(other))
    rows, _ = await run_config(config(str(tmp_path / "*")), "stats")
    whole = [60 * (1 + (other is HOUR))] * len(rows)
    assert [bool(row.get("partial")) for row in rows] == [
        row["n"] < n for row, n in zip(rows, whole, strict=True)
    ]


async def test_a_damaged_capture_gives_its_rows_and_then_fails(tmp_path):
    packets = [(T0 + at * SECOND, udp_frame()) for at in range(25)]
    (tmp_path / "a.pcap").write_bytes(pcap_bytes(packets) + b"\xff" * 64)
    job = config(str(tmp_path / "a.pcap"), "10s", {"n": METRICS["n"]}, source="pcap")
    batches = []
    with pytest.raises(NodeError, match="damaged"):
        await (
            Pipeline.from_dict(job)
            .add_sink("out", sinks.callback(batches.append), input="stats")
            .run()
        )
    rows = [(row["n"], row.get("partial")) for row in rows_of(batches)]
    assert rows == [(10, None), (10, None), (5, True)]


async def test_empty_windows_give_rows_up_to_a_cap(tmp_path):
    (tmp_path / "log").write_bytes(log([40, 1, 10**9]))
    metrics = METRICS | {"rate": {"type": "rate"}}
    job = config(str(tmp_path / "log"), {"size": "10s", "empty": True}, metrics)
    rows, nodes = await run_config(job, "stats")
    assert [(second(row), row["n"]) for row in rows[:5]] == [
        (0, 1),
        (10, 0),
        (20, 0),
        (30, 0),
        (40, 1),
    ]
    assert (rows[1]["rate"], rows[1]["total"], rows[1]["ms"][0]["value"]) == (0, 0, None)
    assert (len(rows), rows[-1]["n"]) == (5 + 10_000 + 1, 1)
    assert nodes["stats"]["noted"] == {"empty_windows_skipped": 10**8 - 5 - 10_000}


async def test_a_window_that_a_resumed_run_adds_to_is_partial(tmp_path):
    job = config(str(tmp_path / "log")) | {"checkpoint": {"path": str(tmp_path / "state")}}
    (tmp_path / "log").write_bytes(log(HOUR[:90]))
    await run_config(job, "stats")
    (tmp_path / "log").write_bytes(log(HOUR[:180]))
    rows, _ = await run_config(job, "stats")
    assert [(row["n"], row.get("partial")) for row in rows] == [(30, True), (60, None)]


async def test_a_full_disk_is_named(tmp_path, little_memory, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(NodeError, match=r"cannot keep open windows in .*absent.*TMPDIR"):
        await run_config(config(scattered(tmp_path, 1)[1]), "stats")


def test_workers_give_the_same_exact_results(tmp_path):
    records, paths = scattered(tmp_path, seed=5)
    job = config(paths, {"size": 30, "slide": 10}, by="key")
    job["sinks"] = {"out": {"type": "jsonl", "input": "stats"}}
    done = cli("run", write_config(tmp_path, job), "--workers", 1)
    assert exact_parts(json_lines(done.stdout)) == by_duckdb(records, 30, 10, keyed=True)


def test_killed_runs_resume_from_their_spill_to_the_same_bytes(tmp_path):
    seconds = np.random.default_rng(2).integers(0, 200, 1_500_000)
    for part, own in enumerate(np.array_split(seconds, 15)):
        lines = (f"{START + at},{n % 997}\n" for n, at in enumerate(own.tolist()))
        (tmp_path / f"{part}.csv").write_text("ts,ms\n" + "".join(lines))
    job = config("*.csv", "1s") | {
        "sinks": {"out": {"type": "jsonl", "input": "stats", "path": "o"}}
    }
    assert cli("run", write_config(tmp_path, job), cwd=tmp_path).returncode == 0
    unbroken = (tmp_path / "o").read_bytes()

    path = write_config(tmp_path, job | {"checkpoint": {"path": "state", "every": "1ms"}})
    spill, kills = tmp_path / "state/spill-stats", 0
    for goal in (1, 2_000_000):
        with subprocess.Popen([*COMMAND, "run", "--quiet", path], cwd=tmp_path) as process:
            while process.poll() is None and not (spill.exists() and spill.stat().st_size > goal):
                time.sleep(0.001)
            time.sleep(0.05)
            process.kill()
        kills += process.returncode == -signal.SIGKILL
    done = cli("run", path, "--report", "-", cwd=tmp_path)
    assert_balanced(json.loads(done.stdout))
    assert kills
    assert (tmp_path / "o").read_bytes() == unbroken
    assert not spill.exists()
