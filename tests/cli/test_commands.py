import json
import signal
import struct
import subprocess
import time

import psutil
import pytest

from tests.support import (
    COMMAND,
    ROOT,
    T0,
    cli,
    json_lines,
    pcap_bytes,
    pcap_header,
    udp_frame,
    write_config,
)

DEMO = ROOT / "configs/demo.yaml"
ENDLESS = """
sources: {wire: {type: traffic, packets: 1000000000000, rate: 1000000, disorder: 0}}
operators:
  fast: {type: aggregate, input: wire, window: 10ms, metrics: {n: {type: count}}}
  all: {type: aggregate, input: wire, metrics: {n: {type: count}}}
sinks: {out: {type: jsonl, input: [fast, all]}}
"""
COPY = 'sources: {wire: {type: pcap, path: "${CAPTURE}"}}\nsinks: {out: {type: jsonl, input: wire}}'


def start(config, *more):
    return subprocess.Popen(
        [*COMMAND, "run", config, *more], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_drains_the_run(tmp_path, number):
    with start(write_config(tmp_path, ENDLESS), "--report", tmp_path / "report.json") as process:
        process.stdout.readline()
        process.send_signal(number)
        rows = json_lines(process.stdout.read())
    nodes = json.loads((tmp_path / "report.json").read_text())["nodes"]
    assert process.returncode == 0
    assert {"n": nodes["wire"]["out"], "partial": True} in rows


def test_a_second_signal_stops_a_run_that_cannot_drain(tmp_path):
    config = "sources: {wire: {type: traffic}}\nsinks: {out: {type: jsonl, input: wire}}"
    with start(write_config(tmp_path, config)) as process:
        process.stdout.readline()
        process.terminate()
        time.sleep(1)
        assert psutil.Process(process.pid).status() != psutil.STATUS_ZOMBIE
        process.terminate()
        assert process.wait(30) == -signal.SIGTERM


def test_a_reader_that_leaves_gives_a_quiet_stop(tmp_path):
    with start(write_config(tmp_path, ENDLESS)) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (None, "no such file"),
        (b"\x1b[2Jnot a capture", "is not a pcap"),
        (pcap_header() + struct.pack("<4I", 0, 0, 2**32 - 1, 60), "a record claims"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, content, problem):
    if content:
        (tmp_path / "a.pcap").write_bytes(content)
    done = cli("run", write_config(tmp_path, COPY), env={"CAPTURE": tmp_path / "a.pcap"})
    (line,) = done.stderr.splitlines()
    assert (done.returncode, problem in line, line.isprintable()) == (1, True, True)
    assert line.startswith(f"error: wire: {tmp_path}/a.pcap")


def test_exit_codes_and_debug(tmp_path):
    config = write_config(tmp_path, COPY)
    assert cli("check", config, env={"CAPTURE": "not read"}).returncode == 0
    assert cli("frobnicate").returncode == 2
    unset = cli("check", config)
    assert (unset.returncode, unset.stderr.count("\n")) == (2, 1)
    assert "Traceback" in cli("check", config, "--debug").stderr


def test_graph_and_schema():
    assert cli("graph", DEMO).stdout.splitlines()[:2] == ["wire (traffic)", "└─> ordered (reorder)"]
    assert '"ordered" -> "stats"' in cli("graph", DEMO, "--format", "dot").stdout
    assert "sources" in json.loads(cli("schema").stdout)["properties"]


def test_summary(tmp_path):
    packets = [(T0 + 10**9, udp_frame()), (T0, udp_frame("10.0.0.2", payload=bytes(58)))]
    (tmp_path / "a").write_bytes(pcap_bytes(packets) + bytes(12))
    done = cli("summary", tmp_path / "a", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, done.stderr.count("\n")) == (0, 1)
    assert (found["packets"], found["bytes"], found["seconds"], found["t_needed"]) == (2, 142, 1, 1)
    text = cli("summary", tmp_path / "a", tmp_path / "a").stdout
    assert ["packets", "4"] in [line.split()[:2] for line in text.splitlines()]
    assert "10.0.0.2" in text


def test_the_report_cannot_overwrite_an_input(tmp_path):
    capture = tmp_path / "a.pcap"
    capture.write_bytes(pcap_header())
    done = cli("run", write_config(tmp_path, COPY), "--report", capture, env={"CAPTURE": capture})
    assert (done.returncode, capture.read_bytes()) == (2, pcap_header())


def test_a_signal_and_its_echo_count_as_one(tmp_path):
    with start(write_config(tmp_path, ENDLESS)) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGSTOP)  # so that both are waiting when it next runs
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCONT):
            process.send_signal(number)
        assert '"partial":true' in process.stdout.read()
    assert process.returncode == 0
