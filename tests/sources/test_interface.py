import asyncio
import fcntl
import os
import random
import re
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager

import pytest

from streampipe import Pipeline, sources
from streampipe.component import Context, Wanted
from streampipe.errors import ConfigError, NodeError
from streampipe.sources.capturing.interface import Interface
from tests.encapsulations import LINKS
from tests.live import SHORT_WINDOWS, running
from tests.namespaces import CAPTURING, SENDING, namespace  # noqa: F401
from tests.support import COMMAND, collect, rows_of, udp_frame, write_config

WIRE = {"type": "interface", "name": CAPTURING, "buffer_mb": 8}


@pytest.fixture
def net(namespace):  # noqa: F811
    with namespace.entered():
        yield namespace


def tagged(frame, *tags):
    return frame[:12] + b"".join(struct.pack(">HH", *tag) for tag in tags) + frame[12:]


def known_load(count=3000):
    chance = random.Random(5)
    tags = [(), (), [(0x8100, 7)], [(0x8100, 0xE000)], [(0x88A8, 100), (0x8100, 7)]]
    frames = []
    for i in range(count):
        frame = udp_frame(
            src=f"10.0.{i % 7}.{i % 250}",
            src_port=i,
            dst_port=chance.choice([53, 443]),
            payload=bytes(chance.randrange(18, 1400)),
        )
        arp = bytes(12) + b"\x08\x06" + bytes(46)
        frames.append(tagged(arp if i % 50 == 0 else frame, *chance.choice(tags)))
    return frames


@contextmanager
def tcpdump(path, *arguments):
    if not shutil.which("tcpdump"):
        pytest.skip("tcpdump is not installed")
    command = ["tcpdump", "-n", "-Zroot", "-B32768", "--nano", "-w", path, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("listening on" in line for line in process.stderr)
            yield
            # It reports on SIGUSR1, and has finished once it has read all that passed the filter.
            while True:
                process.send_signal(signal.SIGUSR1)
                captured, passed, dropped = map(
                    int, re.findall(r"\d+", process.stderr.readline())[:3]
                )
                assert not dropped
                if captured == passed:
                    break
                time.sleep(0.05)
            process.terminate()
            process.wait(30)
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("expression", "snap_length"),
    [(None, None), (None, 40), ("udp dst port 53", None), ("vlan 7 and udp", 96), ("arp", None)],
)
async def test_agrees_with_tcpdump(net, tmp_path, expression, snap_length):
    frames = known_load()
    options = {**WIRE, "filter": expression, "snap_length": snap_length, "buffer_mb": 32}
    arguments = ["-i", CAPTURING, "-s", snap_length or 0, expression or ""]
    path = tmp_path / "seen.pcap"
    with tcpdump(path, *arguments):
        async with running(options) as run:
            net.send(frames)
    expected = await collect(sources.pcap(path))
    assert len(expected) == len(frames) if expression is None else 0 < len(expected) < len(frames)
    times = [[row.pop("ts") for row in rows] for rows in (run.rows, expected)]
    assert run.rows == expected
    assert times[0] == times[1]
    assert run.node["dropped"] == {}


async def test_under_overload_captured_plus_dropped_is_sent(net, caplog):
    frame, sent = udp_frame(payload=bytes(200)), 0
    async with running({**WIRE, "buffer_mb": 1}, {"type": "filter", "where": "ttl == 64"}) as run:
        run.flowing.clear()
        for _ in range(30):
            net.send([frame] * 1500)
            sent += 1500
            await asyncio.sleep(0.03)
    assert run.node["dropped"]["kernel"] > 0
    assert len(run.rows) + run.node["dropped"]["kernel"] == sent == run.node["in"]
    assert "Raise buffer_mb" in caplog.text


async def test_the_ring_is_reused_without_loss(net):
    async with running({**WIRE, "buffer_mb": 2}) as run:
        for lap in range(12):
            net.send(udp_frame(src_port=lap * 100 + i) for i in range(100))
            await run.has(100 * (lap + 1))
    assert [row["src_port"] for row in run.rows] == list(range(1200))


async def test_one_packet_then_silence_closes_its_window(net):
    async with running(WIRE, SHORT_WINDOWS) as run:
        net.send([udp_frame()])
        await run.has_window_soon()


@pytest.mark.parametrize("expression", [None, "udp port 53"])
async def test_any_sees_each_link_once_with_wire_lengths(net, expression):
    frame = tagged(udp_frame(payload=bytes(58)), (0x8100, 9))
    with socket.socket(type=socket.SOCK_DGRAM) as local:
        local.bind(("127.0.0.1", 53))
        async with running({**WIRE, "name": "any", "filter": expression}) as run:
            local.sendto(bytes(8), ("127.0.0.1", 53))
            net.send([frame, udp_frame(dst_port=54)])
    seen = Counter((row["src"], row["dst_port"], row["vlan"], row["length"]) for row in run.rows)
    others = {} if expression else {("10.0.0.1", 54, None, 42): 1}
    assert seen == {("127.0.0.1", 53, None, 50): 1, ("10.0.0.1", 53, 9, 104): 1, **others}


async def test_loopback_packets_come_once(net):
    with socket.socket(type=socket.SOCK_DGRAM) as local:
        local.bind(("127.0.0.1", 0))
        async with running({**WIRE, "name": "lo"}) as run:
            for _ in range(10):
                local.sendto(b"x", local.getsockname())
    assert len(run.rows) == 10


@pytest.mark.parametrize("expression", [None, "udp port 53"])
async def test_a_link_with_no_ethernet_header(net, expression):
    if not os.path.exists("/dev/net/tun"):  # noqa: ASYNC240
        pytest.skip("there is no /dev/net/tun")
    with open("/dev/net/tun", "r+b", buffering=0) as tunnel:  # noqa: ASYNC230
        fcntl.ioctl(tunnel, 0x400454CA, struct.pack("16sH22x", b"tun0", 0x1001))  # TUNSETIFF
        net.ip("link set tun0 up")
        async with running({**WIRE, "name": "tun0", "filter": expression}) as run:
            tunnel.write(udp_frame()[14:])
            tunnel.write(udp_frame(dst_port=54)[14:])
    seen = [(row["dst_port"], row["length"]) for row in run.rows]
    assert seen == [(53, 28), (54, 28)][: 1 if expression else 2]


async def test_a_radio_in_monitor_mode(net):
    with open("/dev/net/tun", "r+b", buffering=0) as radio:  # noqa: ASYNC230
        fcntl.ioctl(radio, 0x400454CA, struct.pack("16sH22x", b"mon0", 0x0001))  # TUNSETIFF
        fcntl.ioctl(radio, 0x400454CD, 803)  # TUNSETLINK, to radiotap
        net.ip("link set mon0 up")
        async with running({**WIRE, "name": "mon0"}) as run:
            radio.write(bytes.fromhex("0000 0004") + LINKS["radiotap"][1](udp_frame()[14:]))
    assert [row["dst_port"] for row in run.rows] == [53]


async def test_payloads_are_whole_when_a_node_reads_them(net):
    payload = random.Random(1).randbytes(1200)
    source = Interface(CAPTURING).build(Context(wanted=Wanted(frozenset({"payload"}))))
    await source.open()
    net.send([udp_frame(payload=payload)])
    source.stop()
    batches = [reading.batch async for reading in source.read()]
    await source.close()
    assert [row["payload"] for row in rows_of(batches)] == [payload.hex()]


@pytest.mark.parametrize("promiscuous", [True, False])
async def test_promiscuous_mode_lasts_as_long_as_the_run(net, promiscuous):
    async with running({**WIRE, "promiscuous": promiscuous}):
        assert f"promiscuity {promiscuous:d}" in net.ip(f"-d link show {CAPTURING}")
    assert "promiscuity 0" in net.ip(f"-d link show {CAPTURING}")


async def test_capture_goes_on_when_the_interface_is_made_again(net, caplog):
    async with running(WIRE) as run:
        net.ip(f"link delete {SENDING}")
        await run.until(lambda: f"{CAPTURING} is down" in caplog.text)
        net.add_pair()
        await run.until(lambda: net.send([udp_frame()]) or run.rows)
    assert run.rows[0]["dst_port"] == 53


@pytest.mark.parametrize(
    ("expression", "loopback"), [(None, "up"), ("vlan 7 and udp", "up"), ("vlan 7 and udp", "down")]
)
async def test_an_interface_that_is_down_at_the_start_is_waited_for(
    net, caplog, expression, loopback
):
    net.ip(f"link set {CAPTURING} down")
    net.ip(f"link set lo {loopback}")
    async with running({**WIRE, "filter": expression}) as run:
        await run.until(lambda: f"{CAPTURING} is down" in caplog.text)
        net.ip(f"link set {CAPTURING} up")
        await run.until(lambda: f"{CAPTURING} is up again" in caplog.text)
        net.send([udp_frame(), tagged(udp_frame(), (0x8100, 7))])
    assert run.column("vlan") == ([7] if expression else [None, 7])


async def test_the_ring_holds_six_seconds_of_a_quiet_link(net):
    """Nothing reads the rings meanwhile, as when the process is stopped."""
    captures = [Interface(CAPTURING, snap_length=n).build(Context()) for n in (None, 262_144)]
    for capture in captures:
        await capture.open()
    with net.sender() as sender:
        sent, end = 0, time.monotonic() + 6
        while time.monotonic() < end:
            sent += bool(sender.send(udp_frame()))
            await asyncio.sleep(0.01)
    for capture in captures:
        capture.stop()
        captured = sum([len(reading.batch) async for reading in capture.read()])
        await capture.close()
        assert captured == sent


async def test_an_unknown_interface_gets_a_suggestion(net):
    with pytest.raises(NodeError, match=f'no interface "wire". Did you mean "{CAPTURING}"'):
        async with running({**WIRE, "name": "wire"}):
            pass


def test_a_bad_filter_is_a_config_error():
    config = {"sources": {"in": {**WIRE, "filter": "tcp and and"}}}
    with pytest.raises(ConfigError, match=r"filter: .*syntax error.*pcap-filter"):
        Pipeline.from_dict(config)


def test_without_permission_the_error_says_what_to_grant(net, tmp_path):
    config = {"sources": {"in": WIRE}, "sinks": {"out": {"type": "jsonl", "input": "in"}}}
    command = [
        "setpriv",
        "--bounding-set=-net_raw",
        *COMMAND,
        "run",
        write_config(tmp_path, config),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "CAP_NET_RAW" in done.stderr
    assert "Traceback" not in done.stderr


async def test_other_systems_are_pointed_to_the_pipe(net, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(NodeError, match=f"needs Linux.*tcpdump -i {CAPTURING} -U -w -"):
        async with running(WIRE):
            pass
