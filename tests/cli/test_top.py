import asyncio
import os
import re
import shlex
import signal
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest

from streampipe import Batch
from streampipe.cli.terminal import monitor
from streampipe.cli.terminal.frame import frame
from streampipe.output.display import scaled_text
from streampipe.sources.embedded.records import Records
from streampipe.sources.generators.traffic import Traffic
from tests.namespaces import CAPTURING, namespace  # noqa: F401
from tests.serving import tool
from tests.support import COMMAND, SECOND, T0, cli, pcap_bytes, udp_frame, until


@pytest.fixture
def capture(tmp_path):
    """Ten packets a second for 20 s. 10.0.0.1 sends 1,000 bytes for every 3 x 100 of 10.0.0.2."""
    loud, quiet = (
        udp_frame("10.0.0.1", dst_port=443),
        udp_frame("10.0.0.2", src_port=53, dst_port=9999),
    )
    packets = [
        (T0 + i * SECOND // 10, *((quiet, 100) if i % 4 else (loud, 1000))) for i in range(200)
    ]
    path = tmp_path / "trace\x1b[2J.pcap"
    path.write_bytes(pcap_bytes(packets))
    return path


def test_in_a_pipe_it_prints_the_totals_as_plain_text(capture):
    done = cli("top", capture, env={"FORCE_COLOR": "1"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "\x1b" not in done.stdout
    for expected in (
        r"trace\\x1b\[2J.pcap +in all, 2026-01-05 10:00:00 to 10:00:19 UTC",
        r"packets +10.1 pkt/s +█{40} +peak 10 pkt/s",
        r"size +100 B +1,000 B +1,000 B",
        r"hosts +2 sending, 1 receiving",
        r"10.0.0.1 +50 kB +77% ▇+ +443 +50 kB +77%",
        r"10.0.0.2 +15 kB +23% ▇+ +53 +15 kB +23%",
        r"200 packets, 0 dropped",
    ):
        assert re.search(expected, done.stdout), (expected, done.stdout)


def test_it_copes_with_ascii_and_with_an_empty_capture_on_stdin(capture):
    assert "10.0.0.1  50 kB  77% #" in cli("top", capture, env={"PYTHONIOENCODING": "ascii"}).stdout
    empty = cli("top", "-", input=pcap_bytes([]), text=False)
    assert (empty.returncode, empty.stdout.splitlines()[-1]) == (0, b"0 packets, 0 dropped")


def test_its_latency_is_tsharks(shared):
    path = shared / "captures" / "ppp_example.pcap"
    fields = ["-T", "fields", "-e", "tcp.stream", "-e", "tcp.analysis.initial_rtt"]
    lines = subprocess.check_output([tool("tshark"), "-n", "-r", path, *fields], text=True)
    rtts = dict(parts for line in lines.splitlines() if len(parts := line.split()) == 2)
    median = np.quantile([*map(float, rtts.values())], 0.5, method="inverted_cdf")
    assert f"tcp rtt   {scaled_text(median, 's')}" in cli("top", path).stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "either a capture file or -i"),
        (["a.pcap", "--filter", "tcp"], 2, "for an interface"),
        (["-", "--speed", "2"], 2, "for a file"),
        (["absent.pcap"], 1, "absent.pcap: no such file"),
    ],
)
def test_mistakes_are_explained(arguments, code, message):
    done = cli("top", *arguments)
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr


async def test_a_frame_fits_any_size():
    addresses = [f"2001:db8:1111:2222:3333:4444:5555:{i:x}" for i in range(0x1000, 0x3000)]
    wide = {"src": addresses, "dst": addresses, "length": np.arange(len(addresses))}
    ports = dict.fromkeys(("src_port", "dst_port"), np.arange(len(addresses)))
    ipv6 = Batch({**wide, **ports, "ts": np.full(len(addresses), T0).astype("datetime64[ns]")})
    for source in (Traffic(packets=400, rate=0.02), Records([ipv6])):
        picture = monitor.TrafficMonitor("x" * 200, source, pace=0)
        await picture.run.run()
        for picture.final in (False, True):
            for width, height in ((80, 24), (200, 60), (60, 15), (40, 24), (10, 3), (1, 1)):
                lines = frame(picture, width, height, True)
                assert len(lines) <= height
                assert max(line.cell_len for line in lines) <= width
        text = "\n".join(line.plain for line in frame(picture, 80, 24, True))
        assert "…" not in text
        assert "top ports" in text
    assert re.search(r"5555:2fff +[\d.]+ kB \[", text)


async def test_silence_brings_the_rates_to_zero(monkeypatch):
    picture = monitor.TrafficMonitor("wire", Traffic(packets=300, rate=100, disorder=0), pace=1)
    await picture.run.run()
    assert picture.snapshot(10).rates[0].tolist() == [100, 100, 100]
    later = time.monotonic() + 60
    monkeypatch.setattr(monitor.time, "monotonic", lambda: later)
    shot = picture.snapshot(10)
    assert (shot.rates[0].tolist(), shot.traffic) == ([0] * 10, {})


@pytest.mark.parametrize("value", [0.000_123_456, 0.2, 1, 999.6, 1000, 123_456_789, 5e16])
def test_shortened_bounds_stay_true(value):
    def read(text):
        number, _, unit = text.partition(" ")
        return float(number) * 1000.0 ** ("nµm kMGTP".index(unit[:-1] or " ") - 3)

    for unit in ("s", "B"):
        lower, upper = (read(scaled_text(value, unit, way)) for way in (np.floor, np.ceil))
        assert 0.99 * value <= lower <= value * (1 + 1e-12)
        assert 1.01 * value >= upper >= value * (1 - 1e-12)


@contextmanager
def terminal(folder, script):
    def tmux(*arguments):
        command = [tool("tmux"), "-u", "-f", os.devnull, "-S", folder / "tmux", *arguments]
        return subprocess.check_output(command, text=True, env={**os.environ, "LC_ALL": "C.UTF-8"})

    tmux("new-session", "-d", "-x", "80", "-y", "24", script)
    try:
        yield tmux
    finally:
        tmux("kill-server")


@pytest.mark.parametrize("key", ["q", "C-c"])
async def test_in_a_terminal_it_follows_a_resize_and_tidies_up(capture, tmp_path, key):
    command = shlex.join([*COMMAND, "top", str(capture), "--speed", "1"])
    script = (
        f"trap : INT; COLUMNS=80 {command}; echo exit $? $(stty -a | grep -o '.icanon'); sleep 100"
    )
    with terminal(tmp_path, script) as tmux:

        def shows(condition):
            return until(lambda: condition(tmux("capture-pane", "-p").splitlines()), 60)

        await shows(lambda lines: "10 pkt/s" in lines[1] and "10.0.0.1" in lines[10])
        tmux("resize-window", "-x", "120", "-y", "30")
        await shows(lambda lines: len(lines[0]) == 120 and lines[29].endswith("q quit"))
        tmux("send-keys", key)
        await shows(lambda lines: "exit 0 icanon" in lines and "in all" in "".join(lines))
        assert tmux("display", "-p", "#{alternate_on} #{cursor_flag}").split() == ["0", "1"]


async def test_keys_work_with_a_capture_on_stdin_and_the_query_is_left_behind(capture, tmp_path):
    top = shlex.join([*COMMAND, "top", "-"])
    script = f"cat {shlex.quote(str(capture))} | {top} 2>/dev/null; echo exit $?; sleep 100"
    with terminal(tmp_path, script) as tmux:
        await until(lambda: "10.0.0.1" in tmux("capture-pane", "-p"), 60)
        for key, expected in (
            ("3", r"all so far, 2 rows *\n.*\n udp +443 +50 kB +50 "),
            ("c", "streampipe query"),
            ("Escape", "input ended"),
            ("q", r"200 packets, 0 dropped\s+streampipe query .* - --by .*\nexit 0"),
        ):
            tmux("send-keys", key)
            await until(lambda e=expected: re.search(e, tmux("capture-pane", "-p", "-J")), 60)


def test_only_a_screen_loads_textual(capture):
    done = cli("top", capture, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "cli.terminal.frame" in done.stderr
    assert "textual" not in done.stderr


async def test_on_an_interface_it_prints_frames_and_then_the_totals(namespace):  # noqa: F811
    process = await asyncio.create_subprocess_exec(
        *namespace.prefix, *COMMAND, "top", "-i", CAPTURING, "-f", "udp", stdout=subprocess.PIPE
    )
    try:
        await process.stdout.readuntil(b"waiting for packets")
        namespace.send([udp_frame("10.0.0.7", payload=bytes(58))] * 500)
        await process.stdout.readuntil(b"10.0.0.7")
        process.send_signal(signal.SIGTERM)
        totals = (await process.stdout.read()).decode().partition("in all")[2]
        assert await process.wait() == 0
    finally:
        if process.returncode is None:
            process.kill()
    assert re.search(r"10.0.0.7 +50 kB +100%", totals)
    assert totals.endswith("500 packets, 0 dropped\n")
