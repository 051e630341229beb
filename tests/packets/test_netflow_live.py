"""A real exporter, heard by this collector and by nfdump's."""

import asyncio
import socket
import subprocess
from pathlib import Path

import pytest

from streampipe.batch.times import SECOND, parse_time
from tests.conversations import needs
from tests.live import running
from tests.support import free_port, until


def queued_bytes(port):
    """What a loopback UDP socket has yet to read, or None if no socket has the port."""
    for line in Path("/proc/net/udp").read_text().splitlines():
        if (fields := line.split())[1] == f"0100007F:{port:04X}":
            return int(fields[4].split(":")[1], 16)
    return None


def export(capture, port, options, folder):
    command = ["softflowd", "-d", "-r", capture, "-n", f"127.0.0.1:{port}", *options.split()]
    command += ["-c", "none", "-p", folder / "pid"]
    subprocess.run(command, check=True, capture_output=True, timeout=60)


def totals_in(folder):
    text = subprocess.run(["nfdump", "-I", "-R", folder], capture_output=True, text=True).stdout
    figures = dict(line.split(": ", 1) for line in text.splitlines() if ": " in line)
    return {name: int(figures[name.title()]) for name in ("flows", "packets", "bytes")}


async def totals_of_nfcapd(capture, options, folder):
    port, flows = free_port(socket.SOCK_DGRAM), folder / "flows"
    flows.mkdir()
    command = "nfcapd", "-4", "-b", "127.0.0.1", "-p", str(port), "-B", "4000000", "-w", flows
    if "-s 4" in options:  # nfcapd 1.7.1 overlooks the rate in softflowd's options records
        command += "-s", "4"
    collector = await asyncio.create_subprocess_exec(*command, stderr=subprocess.DEVNULL)
    try:
        await until(lambda: queued_bytes(port) is not None)
        await asyncio.to_thread(export, capture, port, options, folder)
        # It ignores this last datagram, and has dealt with all the others once it has read it.
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.sendto(bytes(24), ("127.0.0.1", port))
        await until(lambda: queued_bytes(port) == 0)
    finally:
        collector.terminate()
        await collector.wait()
    return totals_in(flows)


@needs("softflowd", "nfcapd", "nfdump")
@pytest.mark.parametrize(
    "options", ["-v 5", "-v 9", "-v 10", "-v 10 -A nano", "-v 5 -s 4", "-v 9 -s 4", "-v 10 -s 4"]
)
async def test_softflowd_gives_the_totals_that_nfcapd_gets(shared, tmp_path, options):
    capture = shared / "captures" / "nfstream_1kxun.pcap"
    theirs = await totals_of_nfcapd(capture, options, tmp_path)
    async with running({"type": "udp", "listen": "127.0.0.1:0", "format": "netflow"}) as run:
        await asyncio.to_thread(export, capture, run.address[1], options, tmp_path)
    ours = {name: sum(run.column(name)) for name in ("packets", "bytes")}
    assert {"flows": len(run.rows), **ours} == theirs
    assert theirs["packets"] > 1000
    assert run.node["dropped"] == {}
    if "nano" in options:
        assert min(map(parse_time, run.column("start"))) // SECOND == 1470104373
