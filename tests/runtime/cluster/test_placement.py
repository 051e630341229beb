import pytest

from streampipe.config.layout import read_config
from streampipe.runtime.cluster.placement import Split
from tests.fleet import COUNT
from tests.support import cli, write_config

STATS = {"type": "aggregate", "input": "wire", "window": "1s", "metrics": COUNT}


def config(wire=None, sinks=None, **operators):
    return {
        "sources": {"wire": wire or {"type": "pcap", "path": "*.pcap"}},
        "operators": {"stats": STATS, **operators},
        "sinks": {"out": {"type": "jsonl", "input": "stats"}, **(sinks or {})},
    }


@pytest.mark.parametrize(
    ("changes", "node", "words"),
    [
        ({"wire": {"type": "traffic"}}, "wire", "one stream"),
        ({"wire": {"type": "pcap", "path": ["a", "-"]}}, "wire", "a pipe"),
        ({"wire": {"type": "file", "path": "a.jsonl", "follow": True}}, "wire", "no end"),
        ({"talks": {"type": "flows", "input": "wire"}}, "talks", "another worker"),
        ({"stats": STATS | {"window": {"count": 9}}}, "stats", "cannot be merged"),
        (
            {"stats": STATS | {"metrics": {"h": {"type": "entropy", "field": "src"}}}},
            "stats",
            ".h:",
        ),
        ({"sinks": {"raw": {"type": "jsonl", "input": "wire"}}}, "raw", 'records of "wire"'),
        (
            {"both": {"type": "filter", "input": ["wire", "stats"], "where": "n > 1"}},
            "both",
            "wire",
        ),
    ],
)
def test_obstacles(changes, node, words):
    obstacles = Split(read_config(config(**changes)).graph).obstacles
    assert list(obstacles) == [node]
    assert words in obstacles[node]


def test_anything_may_follow_an_aggregate():
    entropy = {"h": {"type": "entropy", "field": "n"}}
    split = Split(
        read_config(config(again={"type": "aggregate", "input": "stats", "metrics": entropy})).graph
    )
    assert (split.obstacles, list(split.aggregates)) == ({}, ["stats"])
    assert {node.name for node in split.after} == {"again", "out"}


def test_check_explains_and_run_refuses(tmp_path):
    assert "It can be split" in cli("check", write_config(tmp_path, config())).stdout
    bad = config(talks={"type": "flows", "input": "wire"}) | {"checkpoint": {"path": tmp_path}}
    path = write_config(tmp_path, bad)
    checked, ran = cli("check", path), cli("run", path, "--workers", 2)
    assert (checked.returncode, ran.returncode) == (0, 2)
    for text in (checked.stdout, ran.stderr):
        assert "talks: what flows gives depends" in text
        assert "checkpoint: " in text


@pytest.mark.parametrize(
    "flags", [["--workers", 2, "--scheduler", "127.0.0.1:1"], ["--scheduler", "inproc://a/1/1"]]
)
def test_a_bad_call(tmp_path, flags):
    done = cli("run", write_config(tmp_path, config()), *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
