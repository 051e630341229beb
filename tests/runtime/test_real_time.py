"""A real process on a real socket, with wrong clocks, stalls and a full kernel buffer."""

import json
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import psutil

from tests.support import COMMAND, free_port, json_lines, write_config


class Monitor:
    def __init__(self, folder, process, port):
        self.folder, self.process, self.port, self.sent = folder, process, port, 0

    def send(self, count=1, ahead=0):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for _ in range(count):
                record = {"ts": time.time() + ahead, "ms": 900}
                sender.sendto(json.dumps(record).encode(), ("127.0.0.1", self.port))
        self.sent += count

    def send_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            self.send()
            time.sleep(0.02)

    def send_for(self, seconds):
        end = time.monotonic() + seconds
        self.send_until(lambda: time.monotonic() > end)

    def rows(self, name="stats"):
        path = self.folder / name
        return json_lines(path.read_text().rpartition("\n")[0]) if path.exists() else []

    def end(self):
        self.process.terminate()
        errors = self.process.communicate(timeout=60)[1]
        return json.loads((self.folder / "report").read_text())["nodes"], errors


@contextmanager
def monitoring(folder, when="slow > 500", source=None, **window):
    port = free_port(socket.SOCK_DGRAM)
    metrics = {"n": {"type": "count"}, "slow": {"type": "max", "field": "ms"}}
    stats = {"type": "aggregate", "window": {"size": "500ms"} | window, "metrics": metrics}
    config = {
        "sources": {"in": {"type": "udp", "listen": port, **(source or {})}},
        "operators": {
            "stats": stats | {"input": "in"},
            "alert": {"type": "alert", "input": "stats", "when": when},
        },
        "sinks": {f"{n}_out": {"type": "jsonl", "input": n, "path": n} for n in ("stats", "alert")},
    }
    command = [*COMMAND, "run", write_config(folder, config), "--report", "report"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (folder / "alert").exists():
                time.sleep(0.01)
            yield Monitor(folder, process, port)
        finally:
            process.kill()


@contextmanager
def stopped(process):
    process.send_signal(signal.SIGSTOP)
    while psutil.Process(process.pid).status() != psutil.STATUS_STOPPED:
        time.sleep(0.001)
    yield
    process.send_signal(signal.SIGCONT)


def test_a_record_dated_ahead_leaves_an_alert_firing(tmp_path):
    with monitoring(tmp_path, lateness="1s") as monitor:
        monitor.send_until(lambda: monitor.rows("alert"))
        monitor.send(ahead=600)
        before = len(monitor.rows())
        monitor.send_until(lambda: len(monitor.rows()) > before + 3)
        nodes, errors = monitor.end()
    assert [event["state"] for event in monitor.rows("alert")] == ["firing"]
    assert not nodes["stats"]["dropped"]
    assert "dated 10m ahead" in errors


def test_after_a_stall_the_backlog_is_read_before_any_window_closes(tmp_path):
    with monitoring(tmp_path, size="2s") as monitor:
        monitor.send_until(monitor.rows)
        with stopped(monitor.process):
            monitor.send_for(3.5)
        monitor.send_for(0.3)
        monitor.end()
    assert sum(row["n"] for row in monitor.rows()) == monitor.sent


def test_what_the_kernel_drops_is_in_a_row(tmp_path):
    with monitoring(tmp_path, source={"buffer_mb": 0.1}) as monitor:
        monitor.send_until(monitor.rows)
        with stopped(monitor.process):
            monitor.send(2000)
        monitor.send_until(lambda: any("lost" in row for row in monitor.rows()[:-1]))
        nodes, _ = monitor.end()
    rows = monitor.rows()
    assert sum(row.get("lost", 0) for row in rows) == nodes["in"]["dropped"]["kernel"] > 1000
    assert "lost" not in rows[0]


def test_silence_can_fire_an_alert(tmp_path):
    with monitoring(tmp_path, when="n == 0", empty=True) as monitor:
        deadline = time.monotonic() + 60
        while not monitor.rows("alert") and time.monotonic() < deadline:
            time.sleep(0.05)
        monitor.send_until(lambda: len(monitor.rows("alert")) > 1)
    assert [event["state"] for event in monitor.rows("alert")[:2]] == ["firing", "resolved"]
