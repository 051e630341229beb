import asyncio
import json
import os
import random
import resource
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from streampipe import ConfigError, InputError, NodeError, Pipeline, StreampipeError
from streampipe.batch.times import parse_time, time_text
from streampipe.history import History
from streampipe.history.times import read_range
from tests.histories import METRICS, records, store
from tests.support import COMMAND, SECOND, T0, cli, json_lines, rows_of, write_config

DAY, START = 86_400, T0 // SECOND
KILLED_RUNS = int(os.environ.get("KILLED_RUNS", 3))
FIXTURE = Path(__file__).with_name("history.v1")


def read(path, start=None, end=None, **options):
    ends = (None if each is None else START + each for each in (start, end))
    return rows_of(History(path).read(*ends, **options))


def span(row):
    return tuple((parse_time(row[end]) - T0) // SECOND for end in ("window_start", "window_end"))


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    path = tmp_path_factory.mktemp("week") / "history.db"
    batch = records(np.arange(0, 7 * DAY, 5))
    store(path, batch, "10m", ["site", "port"])
    return path, batch


@pytest.mark.parametrize("seed", range(16))
def test_any_range_of_a_week_has_exact_totals_and_true_bounds(week, seed):
    (path, batch), chance = week, random.Random(seed)
    start, end = sorted(chance.sample(range(7 * DAY), 2))
    by, every = chance.choice([[], ["site"], None]), chance.choice([None, None, "1d", "7h"])
    where, qs = chance.choice([None, "port != 81"]), [0.001, 0.37, 0.9999]
    rows = read(path, start, end, by=by, every=every, where=where, q=qs)
    seconds = (batch["ts"].values - T0) // SECOND
    wanted = batch["port"].values != (81 if where else 0)
    first, last = (3600 if each < 6 * DAY else 600 for each in (start, end))  # the stored edges
    wanted &= (seconds >= start // first * first) & (seconds < -(-end // last) * last)
    assert sum(row["n"] for row in rows) == wanted.sum()
    for row in rows:
        inside = wanted & (seconds >= span(row)[0]) & (seconds < span(row)[1])
        for key in row.keys() & {"site", "port"}:
            inside &= batch[key].values == row[key]
        own = batch.take(inside)
        assert (row["n"], row["bytes"]) == (len(own), own["length"].values.sum())
        for found, q in zip(row["ms"], qs, strict=True):
            truth = np.quantile(own["ms"].values, q, method="inverted_cdf")
            assert found["lower"] <= truth <= found["upper"] <= 1.02 * found["lower"]
        for entry in row["talkers"]:
            assert entry["lower"] <= (own["src"].values == entry["key"]).sum() <= entry["upper"]


def test_the_newest_day_keeps_its_windows_and_older_ones_are_rolled_up(week):
    rows = read(week[0], by=[], every="10m")
    assert [end - start for start, end in map(span, rows)] == [3600] * 6 * 24 + [600] * 144


def test_its_rows_are_those_of_the_aggregate(tmp_path):
    store(path := tmp_path / "h", batch := records(np.arange(60)), by="site")
    with (tmp_path / "log").open("w") as log:
        log.writelines(json.dumps(record) + "\n" for record in batch.to_dicts())
    metrics = "n=count, bytes=sum(length), ms=quantiles(ms), talkers=top(src, 3)"
    direct = cli("query", metrics, log.name, "--by", "site", "--every", "20s", "--json")
    stored = cli("history", path, "--every", "20s", "--json", "--from", "-1m")
    assert json_lines(stored.stdout) == json_lines(direct.stdout) != []
    assert "p99.9" in cli("history", path, "-q", "0.999", "--by", "").stdout


def test_reading_the_same_input_again_adds_nothing(tmp_path):
    batch = records(np.arange(0, 3 * 3600, 20))
    store(path := tmp_path / "h", batch.take(slice(400)), "1m", detail="1h")
    assert store(path, batch, "1m", detail="1h")["dropped"] == {"duplicate": 133}
    assert store(path, batch, "1m", detail="1h")["out"] == 0
    assert read(path)[0]["n"] == len(batch)


def test_windows_that_were_missing_join_a_span_that_is_rolled_up(tmp_path):
    batch = records(np.arange(0, 7200, 10))
    store(path := tmp_path / "h", batch.take(np.arange(720) // 6 != 1), "1m", detail="10m")
    [row] = read(path, 0, 300)
    assert (row["n"], row["partial"], row["covered"]) == (24, True, 240)
    store(path, batch, "1m", detail="10m")
    [row] = read(path, 100, 110)
    assert (span(row), row["n"], row.get("partial")) == ((0, 300), 30, None)


def test_sliding_windows_count_each_record_once(tmp_path):
    store(tmp_path / "h", records(np.arange(300)), {"size": "30s", "slide": "10s"})
    assert read(tmp_path / "h")[0]["n"] == 300


def test_keep_removes_the_oldest_but_one_wrong_date_removes_nothing(tmp_path):
    store(path := tmp_path / "h", records([*range(0, 7200, 60), 10**9]), "1m", keep="1h")
    assert [span(row)[0] for row in read(path, every="1m")[:-1]] == list(range(3600, 7200, 60))


def test_the_size_cap_removes_the_oldest(tmp_path):
    store(path := tmp_path / "h", records(np.arange(0, 3000, 0.05)), max_mb=0.25)
    [row] = read(path)
    assert 0 < span(row)[0] < span(row)[1] == 3000
    assert row["n"] == 20 * (3000 - span(row)[0])
    assert path.stat().st_size < 0.3 * 2**20


def test_a_changed_aggregate_is_kept_apart(tmp_path, caplog):
    store(path := tmp_path / "h", records(np.arange(100)))
    store(path, records(np.arange(100, 150)), by="site")
    assert sum(row["n"] for row in read(path)) == 50
    assert "--definition 1" in caplog.text
    assert read(path, 0, 100)[0]["n"] == rows_of(History(path, 1).read())[0]["n"] == 100


def test_a_key_that_overflowed_makes_merged_rows_say_so(tmp_path):
    config = {
        "sources": {"in": {"type": "records", "items": [records(np.arange(0, 20, 0.1))]}},
        "operators": {
            "s": {"type": "aggregate", "input": "in", "window": 10, "by": ["site", "port"]}
            | {"max_keys": 4, "metrics": METRICS}
        },
        "sinks": {"h": {"type": "history", "input": "s", "path": tmp_path / "h"}},
    }
    asyncio.run(Pipeline.from_dict(config).run())
    assert [(row["n"], row.get("partial")) for row in read(tmp_path / "h", by=[])] == [(200, None)]
    rows = read(tmp_path / "h", by="site")
    assert (sum(row["n"] for row in rows), rows[-1]["overflow"], rows[0]["partial"]) == (
        200,
        True,
        True,
    )


async def test_a_live_window_that_a_restart_cuts_is_put_together(tmp_path):
    async def run(count):
        async def now():
            for _ in range(count):
                yield {"ts": began}
            pipeline.stop()

        stats = {"type": "aggregate", "input": "in", "window": "1d", "metrics": {"n": METRICS["n"]}}
        config = {"sources": {"in": {"type": "records", "items": now()}}, "operators": {"s": stats}}
        config["sinks"] = {"h": {"type": "history", "input": "s", "path": tmp_path / "h"}}
        pipeline = Pipeline.from_dict(config)
        await pipeline.run()

    began = time.time()
    await run(2)
    await run(2)
    await run(3)
    assert [(row["n"], row["partial"]) for row in read(tmp_path / "h")] == [(7, True)]


def from_files(folder, **more):
    batch = records(np.arange(0, 4000, 0.2))
    for part in range(2):
        lines = (json.dumps(record) for record in batch.take(slice(part, None, 2)).to_dicts())
        (folder / f"{part}.jsonl").write_text("\n".join(lines))
    stats = {"type": "aggregate", "window": "10s", "by": "site", "metrics": METRICS}
    return {
        "sources": {name: {"type": "file", "path": f"{n}.jsonl"} for n, name in enumerate("ab")},
        "operators": {
            "sa": stats | {"input": "a"},
            "sb": stats | {"input": "b"},
            "all": {"type": "merge", "input": ["sa.state", "sb.state"]},
        },
        "sinks": {"h": {"type": "history", "input": "all", "path": "h", "detail": "20m"}},
        **more,
    }


def test_runs_that_are_killed_leave_the_answers_of_an_unbroken_one(tmp_path):
    command = [*COMMAND, "run", "-q", write_config(tmp_path, from_files(tmp_path))]
    subprocess.run(command, cwd=tmp_path, check=True)
    unbroken = read(path := tmp_path / "h", every="10s"), read(path)
    assert sum(row["n"] for row in unbroken[1]) == 20_000
    size, chance = path.stat().st_size, random.Random(0)
    write_config(tmp_path, from_files(tmp_path, checkpoint={"path": "state", "every": "20ms"}))
    for run in range(KILLED_RUNS):
        if run % 3 == 0:
            shutil.rmtree(tmp_path / "state", ignore_errors=True)
            for each in tmp_path.glob("h*"):
                each.unlink()
        log, goal = tmp_path / "h-wal", chance.uniform(0, size)
        with subprocess.Popen(command, cwd=tmp_path) as process:
            while process.poll() is None and not (log.exists() and log.stat().st_size > goal):
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.3))
            process.kill()
        if run % 3 == 2 or run == KILLED_RUNS - 1:
            subprocess.run(command, cwd=tmp_path, check=True)
            assert (read(path, every="10s"), read(path)) == unbroken


def test_a_reader_does_not_block_the_run(tmp_path):
    store(path := tmp_path / "h", records(np.arange(50)))
    reading = History(path).read(every="10s")
    first = next(reading)
    store(path, records(np.arange(50, 100)))
    assert len(rows_of([first, *reading])) == 5
    assert read(path)[0]["n"] == 100


def test_a_full_disk_gets_one_line_and_loses_nothing(tmp_path):
    store(path := tmp_path / "h", records(np.arange(-50, 0)), by="site")
    done = cli(
        *("run", "-q", write_config(tmp_path, from_files(tmp_path))),
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert sum(row["n"] for row in read(path, -50, 0)) == 50


def changed(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda path: path.write_text("ts,ms\n" * 50), "is damaged, or is not a history"),
        (lambda path: changed(path, "PRAGMA application_id = 7"), "another program's"),
        (lambda path: changed(path, "PRAGMA user_version = 2"), "Upgrade streampipe"),
    ],
)
def test_a_file_that_is_not_ours_is_refused_and_left_alone(tmp_path, damage, problem):
    store(path := tmp_path / "h", records(np.arange(50)))
    damage(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=problem):
        read(path)
    with pytest.raises(NodeError, match=problem):
        store(path, records(np.arange(50)))
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(tmp_path):
    store(path := tmp_path / "h", records(np.arange(700)))
    whole, chance, refused = path.read_bytes(), random.Random(0), 0
    for attempt in range(60):
        data = bytearray(whole)
        for _ in range(8):
            data[chance.randrange(len(data))] = chance.randrange(256)
        (copy := tmp_path / str(attempt)).write_bytes(data)
        try:
            assert {row["n"] for row in read(copy, every="10s")} == {10}
        except StreampipeError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (
            {"start": 8 * DAY, "end": 9 * DAY},
            "has no windows from .* It has 2026-01-05T10:00:00Z to",
        ),
        ({"start": 9, "end": 9}, "is empty"),
        ({"every": "15m"}, "multiple of the stored windows, which are 10m"),
        ({"by": "sit"}, 'Did you mean "site"'),
        ({"where": "site = 'a'; DROP TABLE spans"}, "at character 6"),
        ({"q": 99}, "0.99"),
    ],
)
def test_a_mistake_is_named(week, options, problem):
    with pytest.raises(StreampipeError, match=problem):
        read(week[0], **options)


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("02:10", "02:40", ("2026-01-05T01:10:00Z", "2026-01-05T01:40:00Z")),
        ("23:50", "0:10:30", ("2026-01-04T22:50:00Z", "2026-01-04T23:10:30Z")),
        ("yesterday", "Today 2:00", ("2026-01-03T23:00:00Z", "2026-01-05T01:00:00Z")),
        ("-2h", "30 min ago", ("2026-01-05T08:00:00Z", "2026-01-05T09:30:00Z")),
        ("2026-01-01", "2026-01-02T00:00:00Z", ("2025-12-31T23:00:00Z", "2026-01-02T00:00:00Z")),
        (str(START - 1), "now", ("2026-01-05T09:59:59Z", "2026-01-05T10:00:00Z")),
        (datetime(2026, 1, 1, tzinfo=UTC), None, ("2026-01-01T00:00:00Z", "2026-01-05T10:00:00Z")),
    ],
)
def test_times_as_people_type_them(start, end, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        patch.setattr(time, "time_ns", lambda: T0)
        time.tzset()
        found = read_range(start, end, 0, T0)
    time.tzset()
    assert tuple(map(time_text, found)) == expected
    with pytest.raises(ConfigError, match="is not a time"):
        read_range("25:00", None, 0, T0)


def test_a_file_of_version_1_is_read_and_added_to(tmp_path):
    """It holds `store(path, records(np.arange(0, 900, 5)), "1m", "site", detail="5m")`."""
    path = shutil.copy(FIXTURE, tmp_path)
    store(path, batch := records(np.arange(0, 1200, 5)), "1m", "site", detail="5m")
    [row] = read(path, by=[])
    assert (span(row), row["n"]) == ((0, 1200), len(batch))
    [old] = read(shutil.copy(FIXTURE, tmp_path / "old"), by=[])
    assert old["bytes"] == records(np.arange(0, 900, 5))["length"].values.sum()
