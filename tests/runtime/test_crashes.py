"""Real processes that are killed, stopped, stalled or out of disk, and then resumed.

`make crashes` sets KILLED_RUNS to 50.
"""

import json
import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from benchmarks.captures import write_capture
from streampipe.sources.generators.traffic import Traffic
from tests.support import COMMAND, assert_balanced, cli, write_config

KILLED_RUNS = int(os.environ.get("KILLED_RUNS", 2))
OUTPUTS = ("out.jsonl", "out.csv")
RUN = ["run", "--quiet", "--report", "report.json"]


def two_sources(captures, state="state", out="out.jsonl"):
    """Both cover the same 30 s of event time, and every sketch is too small to be exact."""
    metrics = {
        "packets": {"type": "count"},
        "bytes": {"type": "sum", "field": "length"},
        "ports": {"type": "quantiles", "field": "src_port", "max_bytes": 2048},
        "talkers": {"type": "top", "field": "src", "weight": "length", "k": 3, "capacity": 16},
        "hosts": {"type": "distinct", "field": "src", "precision": 8},
    }
    return {
        "sources": {
            "east": {"type": "pcap", "path": captures},
            "west": {"type": "traffic", "packets": 300_000, "rate": 10_000, "seed": 1},
        },
        "operators": {
            "east_ordered": {"type": "reorder", "input": "east", "t": 128},
            "west_ordered": {"type": "reorder", "input": "west", "t": 64},
            "stats": {
                "type": "aggregate",
                "input": ["east_ordered", "west_ordered"],
                "window": {"size": "3s", "slide": "1s"},
                "by": ["proto", "dst_port"],
                "metrics": metrics,
            },
        },
        "sinks": {
            "lines": {"type": "jsonl", "input": "stats", "path": out},
            "table": {"type": "csv", "input": "stats", "path": "out.csv"},
        },
        "checkpoint": {"path": state, "every": "20ms"},
    }


class Unbroken(NamedTuple):
    captures: str
    outputs: list[bytes]
    accounts: dict
    seconds: float


def accounts(folder):
    report = json.loads((folder / "report.json").read_text())
    assert_balanced(report)
    counts = ("in", "out", "absorbed", "produced", "dropped", "noted", "held")
    return {name: [node[key] for key in counts] for name, node in report["nodes"].items()}


def wait_for(condition, process):
    while not condition() and process.poll() is None:
        time.sleep(0.002)


@contextmanager
def started(folder, config, **options):
    """Yields once Python has loaded, since a kill before that would test nothing."""
    lock = folder / "state" / "lock"
    lock.unlink(missing_ok=True)
    command = [*COMMAND, *RUN, write_config(folder, config)]
    with subprocess.Popen(command, cwd=folder, **options) as process:
        try:
            wait_for(lock.exists, process)
            yield process
        finally:
            process.kill()


def run(folder, config):
    return cli(*RUN, write_config(folder, config), cwd=folder)


def assert_resumes_whole(folder, config, unbroken):
    done = run(folder, config)
    assert done.returncode == 0, done.stderr
    paths = [folder / sink["path"] for sink in config["sinks"].values()]
    assert [path.read_bytes() for path in paths] == unbroken.outputs
    assert accounts(folder) == unbroken.accounts


def size(path):
    return path.stat().st_size if path.exists() else 0


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    for part in range(3):  # each is several batches long
        start = f"2026-01-05T10:00:{10 * part:02}Z"
        write_capture(folder / f"{part}.pcap", Traffic(packets=100_000, rate=10_000, start=start))
    config = two_sources(str(folder / "*.pcap"))
    with started(folder, config) as process:
        began = time.monotonic()
        assert process.wait() == 0
    seconds, checkpointed = time.monotonic() - began, (folder / OUTPUTS[0]).read_bytes()
    assert run(folder, config | {"checkpoint": None}).returncode == 0
    outputs = [(folder / name).read_bytes() for name in OUTPUTS]
    assert checkpointed == outputs[0]
    rows = [json.loads(line) for line in outputs[0].splitlines()]
    for estimates in ([row["hosts"] for row in rows], [row["ports"][0] for row in rows]):
        assert any(each["lower"] < each["upper"] for each in estimates)
    return Unbroken(config["sources"]["east"]["path"], outputs, accounts(folder), seconds)


@pytest.mark.parametrize("seed", range(KILLED_RUNS))
def test_a_run_killed_at_random_moments_gives_the_same_bytes(seed, unbroken, tmp_path):
    config, chance = two_sources(unbroken.captures), random.Random(seed)
    kills, longest = 0, unbroken.seconds
    while kills < 1 + seed % 2:
        with started(tmp_path, config) as process:
            time.sleep(chance.uniform(0, longest))
        if process.returncode == -signal.SIGKILL:
            kills += 1
            print(f"killed with {size(tmp_path / OUTPUTS[0])} of {len(unbroken.outputs[0])} bytes")
        else:  # it finished first, so start again and aim earlier
            assert process.returncode == 0
            shutil.rmtree(tmp_path / "state")
            kills = 0
        longest /= 2
    assert_resumes_whole(tmp_path, config, unbroken)


def test_a_run_stopped_by_a_signal_keeps_its_open_windows(unbroken, tmp_path):
    config, out = two_sources(unbroken.captures), tmp_path / OUTPUTS[0]
    with started(tmp_path, config) as process:
        wait_for(lambda: size(out), process)
        process.terminate()
        assert process.wait() == 0
    assert unbroken.outputs[0].startswith(out.read_bytes())
    assert_resumes_whole(tmp_path, config, unbroken)


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")
    yield disk
    subprocess.run(["umount", disk], check=True)


@pytest.mark.parametrize(
    ("on_disk", "message"),
    [
        ({"out": "disk/out.jsonl"}, "lines: disk/out.jsonl"),
        ({"state": "disk/state"}, "checkpoint: cannot write disk/state/checkpoint"),
    ],
    ids=["output", "checkpoint"],
)
def test_a_full_disk_is_an_error_and_then_the_run_resumes(on_disk, message, unbroken, small_disk):
    folder, config = small_disk.parent, two_sources(unbroken.captures, **on_disk)
    ballast = small_disk / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - 40_000))
    done = run(folder, config)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == f"error: {message}: No space left on device"
    assert sorted(os.listdir(folder / config["checkpoint"]["path"])) == ["checkpoint", "lock"]
    ballast.unlink()
    assert_resumes_whole(folder, config, unbroken)


def test_a_second_process_is_refused_and_touches_nothing(unbroken, tmp_path):
    config = two_sources(unbroken.captures)
    config["sinks"]["pipe"] = {"type": "jsonl", "input": "west"}  # nobody reads it, so it stalls
    with started(tmp_path, config, stdout=subprocess.PIPE) as process:
        wait_for((tmp_path / "state" / "checkpoint").exists, process)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
        second = cli("run", "pipeline.yaml", "--report", "report.json", cwd=tmp_path)
        assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before
    assert second.returncode == 1
    assert second.stderr == "error: checkpoint: another process is using state\n"
