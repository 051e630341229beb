# ruff: noqa: ASYNC230, ASYNC240

import glob
import itertools
import os
import socket
import subprocess
from pathlib import Path

import pytest

from streampipe import ConfigError, NodeError, Pipeline
from streampipe.runtime.file_safety import _would_match
from tests.service import monitor
from tests.support import cli, json_lines, write_config

LINE = '{"n":1}\n'


@pytest.fixture(autouse=True)
def _with_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()
    Path("logs/a.jsonl").write_text(LINE)


def copying(source, sink, **more):
    return {
        "sources": {"log": {"type": "file", "path": source}},
        "sinks": {"out": {"type": "jsonl", "input": "log", "path": sink}},
        **more,
    }


def files():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("source", "sink"),
    [
        ("logs/**/*.jsonl", "logs/a.jsonl"),
        ("logs/**/*.jsonl", "logs/not/yet/there.jsonl"),
        ("logs/a.jsonl", "hard"),
        ("logs/*.jsonl", "hard"),
        ("logs/*.jsonl", "soft"),
        ("soft", "logs/../logs/a.jsonl"),
        ("logs/*.jsonl", "folder/new.jsonl"),
        ("f*/*.jsonl", "logs/new.jsonl"),
    ],
)
def test_an_output_cannot_be_an_input(source, sink):
    os.link("logs/a.jsonl", "hard")
    os.symlink("logs/a.jsonl", "soft")
    os.symlink("logs", "folder")
    with pytest.raises(ConfigError, match=r'^sinks\.out\.path: the source "log" uses'):
        Pipeline.from_dict(copying(source, sink))


@pytest.mark.parametrize("sink", ["logs/a.json", "logs/more/a.jsonl", "logs/.a.jsonl", "/dev/null"])
async def test_an_output_may_be_near_an_input(sink):
    report = await Pipeline.from_dict(copying("logs/*.jsonl", sink)).run()
    assert report["nodes"]["out"]["out"] == 1


def test_a_pattern_is_matched_as_glob_will_match_it():
    names = ["x.log", ".x.log", "a/x.log", "a/b/x.log", "a/.b/x.log", "a/b/y", "[a]/x.log"]
    pieces = ["*", "**", "a", "?", "*.log", "[ab]", ".*"]
    patterns = ["/".join(each) for n in (1, 2, 3) for each in itertools.product(pieces, repeat=n)]
    foreseen = {each: {name for name in names if _would_match(each, name)} for each in patterns}
    for name in map(Path, names):
        name.parent.mkdir(exist_ok=True)
        name.touch()
    for pattern in patterns:
        assert foreseen[pattern] == set(glob.glob(pattern, recursive=True)) & set(names), pattern


def test_other_clashes_are_refused():
    twice = copying("logs/a.jsonl", "out")
    twice["sinks"]["again"] = {"type": "csv", "input": "log", "path": "./out"}
    parts = copying("parts/*.parquet", "parts", checkpoint={"path": "state"})
    parts["sinks"]["out"]["type"] = "parquet"
    stored = copying("logs/a.jsonl", "state/checkpoint", checkpoint={"path": "state"})
    for config in (twice, parts, stored, copying("logs/*", "out", checkpoint={"path": "logs"})):
        with pytest.raises(ConfigError, match="uses"):
            Pipeline.from_dict(config)


@pytest.mark.parametrize(
    ("source", "sink", "arguments", "redirect"),
    [
        ("-", "logs/a.jsonl", [], "stdin"),
        ("logs/*.jsonl", "-", [], "stdout"),
        ("logs/a.jsonl", "./pipeline.yaml", [], None),
        ("logs/a.jsonl", "out", ["--report", "./pipeline.yaml"], None),
        ("logs/a.jsonl", "out", ["--report", "link.yaml"], None),
        ("-", "out", ["--report", "logs/a.jsonl"], "stdin"),
    ],
)
def test_the_command_sees_through_redirects_and_spares_its_config(
    source, sink, arguments, redirect
):
    os.link(write_config(Path(), copying(source, sink)), "link.yaml")
    before = files()
    with open("logs/a.jsonl", "r" if redirect == "stdin" else "a") as log:
        streams = {"capture_output": False, "stderr": subprocess.PIPE}
        done = cli(
            "run", "pipeline.yaml", *arguments, **streams, **({redirect: log} if redirect else {})
        )
    assert (done.returncode, done.stderr.count("\n"), files()) == (2, 1, before), done.stderr


@pytest.mark.parametrize("checkpoint", [None, {"path": "state"}])
async def test_no_file_changes_until_every_node_has_opened(checkpoint):
    config = copying("logs/a.jsonl", "old", checkpoint=checkpoint)
    config["sinks"] |= {
        "new": {"type": "csv", "input": "log", "path": "a/b/new"},
        "table": {"type": "parquet", "input": "log", "path": "c/new"},
    }
    await Pipeline.from_dict(config | {"sinks": {"out": config["sinks"]["out"]}}).run()
    with open("old", "a") as old:
        old.write("more")
    before = files()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        view = {"type": "prometheus", "input": "log", "listen": taken.getsockname()[1]}
        config["sinks"]["view"] = view
        with pytest.raises(NodeError, match="view: cannot listen"):
            await Pipeline.from_dict(config).run()
    assert files() == before


def test_an_earlier_report_outlasts_a_run_that_cannot_open():
    Path("report").write_text("earlier" * 1000)
    write_config(Path(), copying("missing", "out"))
    assert cli("run", "pipeline.yaml", "--report", "report").returncode == 1
    assert Path("report").read_text() == "earlier" * 1000
    Path("missing").write_text(LINE)
    assert cli("run", "pipeline.yaml", "--report", "report").returncode == 0
    assert Path("report").read_text().startswith('{\n "nodes"')


async def test_a_plain_run_replaces_its_output():
    Path("out").write_text("old and longer")
    await Pipeline.from_dict(copying("logs/a.jsonl", "out")).run()
    assert (Path("out").read_text(), glob.glob("out*")) == (LINE, ["out"])


async def test_a_follower_skips_a_link_to_the_output_that_comes_later(caplog):
    config = copying("logs/*.jsonl", "out")
    config["sources"]["log"]["follow"] = True
    async with monitor(**config) as run:
        await run.until(lambda: run.node("out")["out"])
        os.symlink("../out", "logs/b.jsonl")
        await run.until(lambda: "b.jsonl is this run's own output" in caplog.text)
    assert [row["n"] for row in json_lines(Path("out").read_text())] == [1]
