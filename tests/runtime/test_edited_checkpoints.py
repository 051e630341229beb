"""Resuming a checkpoint after its config has been edited."""

# ruff: noqa: ASYNC240

import json
import logging
import os
import shutil
from pathlib import Path
from zipfile import ZipFile

import pyarrow.parquet as pq
import pytest

from streampipe import ConfigError, Pipeline
from tests.release import RELEASES, running
from tests.runtime.test_checkpoints import OUT, TOTALS, counting, counts, stopped_at, watched
from tests.service import monitor
from tests.support import assert_balanced, json_lines


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)


def with_filter(config):
    config["operators"]["all"] = {"type": "filter", "input": "slow", "where": "1 > 0"}
    config["operators"]["stats"]["input"] = ["all", "fast"]


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda c: c["operators"]["stats"].update(window="10000ms"), None),
        (lambda c: c["operators"]["stats"].update(input=["fast", "slow"]), None),
        (lambda c: c["sinks"]["out"].update(path="./out.jsonl"), None),
        (lambda c: c["operators"]["stats"].update(max_keys=5), "stats (new max_keys)"),
        (
            lambda c: c["operators"]["stats"].update(window={"size": 10, "lateness": "1m"}),
            "stats (new window.lateness)",
        ),
        (lambda c: c["sinks"]["out"].update(append=True), "out (new append)"),
        (lambda c: c["sinks"].update(b={"type": "csv", "input": "stats", "path": "b"}), "added b"),
        (lambda c: c["sinks"].update(renamed=c["sinks"].pop("out")), "removed out"),
        (with_filter, "stats (new input)"),
    ],
)
async def test_a_harmless_edit_keeps_the_open_windows(edit, said, caplog):
    await stopped_at(3, counting())
    edit(config := counting())
    assert_balanced(await watched(config).run())
    assert counts() == [20] * 20
    assert said in caplog.text if said else "has changed" not in caplog.text


async def test_a_window_that_is_added_says_what_it_lacks():
    await stopped_at(3, counting())
    config = counting()
    config["operators"]["new"] = config["operators"]["stats"]
    config["sinks"]["more"] = {"type": "jsonl", "input": "new", "path": "more"}
    await watched(config).run()
    rows = json_lines(Path("more").read_text())
    assert {row["records"] for row in rows if not row.get("partial")} == {20}
    assert min(row["records"] for row in rows) < 20


async def test_on_a_live_stream_a_node_whose_state_means_nothing_is_reset(caplog):
    stats = {"type": "aggregate", "input": "wire", "window": {"count": 2}, "metrics": TOTALS}
    operators = {"a": stats, "b": stats}
    async with monitor("a", "b", operators=operators, checkpoint={"path": "state"}) as run:
        await run.send(0)
    operators["b"] = stats | {"window": {"count": 3}}
    async with monitor("a", "b", **run.config) as run:
        await run.send(1)
        await run.send(1)
    assert ([row["records"] for row in run.rows["a"]], run.rows["b"]) == ([2], [])
    assert "reset b (new window)" in caplog.text
    assert "b: it has a new window, so what it held is discarded" in caplog.text


async def test_a_key_that_has_become_another_kind_resets_its_windows():
    def config(expression):
        stats = {"type": "aggregate", "input": "keyed", "by": "k", "metrics": TOTALS}
        keyed = {"type": "derive", "input": "wire", "fields": {"k": expression}}
        return {
            "sources": {"wire": {"type": "traffic", "packets": 10}},
            "operators": {"keyed": keyed, "stats": stats},
            "checkpoint": {"path": "state"},
        }

    await Pipeline.from_dict(config("dst_port")).run()
    await Pipeline.from_dict(config("src_port")).run()
    with pytest.raises(ConfigError, match=r'"stats" has changed \(kind of k\)'):
        await Pipeline.from_dict(config("src")).run()


async def test_following_the_advice_of_a_refusal_erases_no_output():
    def config(window):
        whole = counting(window=window)
        whole["sinks"]["parts"] = {"type": "parquet", "input": "stats", "path": "parts"}
        return whole

    await stopped_at(3, config("10s"))
    earlier = OUT.read_text()
    OUT.chmod(0o600)
    with pytest.raises(
        ConfigError, match=r"keep the old output, out\.jsonl, parts.*move state away"
    ):
        await watched(config("5s")).run()
    shutil.move("state", "state-away")
    await watched(config("5s")).run()
    assert (counts(), Path("out.jsonl.old").read_text()) == ([10] * 40, earlier)
    assert OUT.stat().st_mode & 0o777 == 0o600
    assert (len(pq.read_table("parts")), len(pq.read_table("parts.old"))) == (
        40,
        earlier.count("\n"),
    )


async def test_the_files_are_private():
    umask = os.umask(0)
    try:
        await stopped_at(3, counting())
    finally:
        os.umask(umask)
    modes = {
        path.name: path.stat().st_mode & 0o777 for path in [Path("state"), *Path("state").iterdir()]
    }
    assert modes == {"state": 0o700, "checkpoint": 0o600, "lock": 0o600}


def edit_released(*edits):
    with ZipFile(RELEASES[0] / "checkpoint.zip") as archive:
        archive.extractall()
    text = Path("pipeline.yaml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    Path("pipeline.yaml").write_text(text)


def test_a_checkpoint_of_the_release_resumes_after_harmless_edits():
    edit_released(
        ("window: 20s", "window: 20000ms"),
        ("{size: 4s, lateness: 0}", "{size: 4, lateness: 2s, max_open: 512}"),
        ("{size: 12s, slide: 8s, lateness: 1s}", "{size: 0.2m, slide: 8000ms, lateness: 3s}"),
        ("packets > 39", "packets >= 40"),
        ("by: host", "by: host\n    max_keys: 50"),
        ("idle: 5s", "idle: 5000ms"),
        ("ms > 90", "90 < ms"),
    )
    assert_balanced(running.run())
    expected, found = json.loads(Path("expected.json").read_text())["rows"], running.written_rows()
    for name in ("tumbling.csv", "sliding.jsonl", "overflowing.jsonl", "requests.jsonl"):
        assert len(found[name]) == len(expected[name]) > 0
    assert found["sliding.jsonl"] == expected["sliding.jsonl"]
    assert found["overflowing.jsonl"] == expected["overflowing.jsonl"]
    assert {path.stat().st_mode & 0o777 for path in Path("state").iterdir()} == {0o600}


@pytest.mark.parametrize(
    "edit", [("slide: 8s", "slide: 6s"), ("{size: 4s", "{size: 5s"), ("by: host", "by: ts")]
)
def test_a_checkpoint_of_the_release_is_not_misread(edit):
    edit_released(edit)
    with pytest.raises(ConfigError, match=r"has changed \((window|by)\)"):
        running.run()
