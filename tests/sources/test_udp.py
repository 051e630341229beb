import asyncio
import socket

import pytest

from streampipe.component import Context
from streampipe.errors import NodeError
from streampipe.sources.sockets.udp import Udp
from tests.live import SHORT_WINDOWS, running

UDP = {"type": "udp", "listen": 0}


def send(address, datagrams, host="127.0.0.1"):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sender:
        sender.bind((host, 0))
        for datagram in datagrams:
            sender.sendto(datagram, address)


def numbered(*span):
    return [b'{"i": %d}' % i for i in range(*span)]


async def test_every_datagram_is_read_even_at_a_stop():
    large = b'{"i": 202, "text": "%s"}' % (b"x" * 65_000)
    async with running(UDP) as run:
        assert run.address[0] == "127.0.0.1"
        send(run.address, [*numbered(200), b'{"i": 200}\n{"i": 201}\n', large])
    assert run.column("i") == list(range(203))
    assert len(run.rows[-1]["text"]) == 65_000
    assert run.node["gauges"]["datagrams"] == 202


async def test_a_burst_larger_than_the_buffer_reports_the_kernels_drops(caplog):
    source = Udp(0, buffer_mb=0.05).build(Context())
    await source.open()
    host, port = source.gauges()["address"].split(":")
    send((host, int(port)), numbered(5000))
    source.stop()
    readings = [reading async for reading in source.read()]
    await source.close()
    dropped = sum(reading.tally.dropped["kernel"] for reading in readings)
    assert dropped > 4000
    assert sum(len(reading.batch) for reading in readings) + dropped == 5000
    assert f"the kernel dropped {dropped:,} datagrams" in caplog.text


async def test_under_overload_received_plus_dropped_is_sent():
    async with running({**UDP, "buffer_mb": 0.2}) as run:
        run.flowing.clear()
        for burst in range(25):
            send(run.address, numbered(burst * 500, burst * 500 + 500))
            await asyncio.sleep(0.05)
    assert run.node["dropped"]["kernel"] > 0
    assert len(set(run.column("i"))) + run.node["dropped"]["kernel"] == 12_500 == run.node["in"]


@pytest.mark.parametrize(("listen", "host"), [("127.0.0.1:0", "127.0.0.7"), ("[::1]:0", "::1")])
async def test_a_bad_datagram_names_its_sender_and_harms_no_other(caplog, listen, host):
    async with running({**UDP, "listen": listen}) as run:
        send(run.address, [b'{"i": 0}', b'{"i": ', b"", b"\xff\x00\xfe", b'{"i": 1}'], host)
    assert run.column("i") == [0, 1]
    assert sum(run.node["dropped"].values()) == 2
    assert f"from {host}" in caplog.text


async def test_one_event_then_silence_closes_its_window():
    async with running(UDP, SHORT_WINDOWS) as run:
        send(run.address, numbered(1))
        await run.has_window_soon()


async def test_a_port_in_use_is_named():
    async with running(UDP) as first:
        taken = first.node["gauges"]["address"]
        with pytest.raises(NodeError, match=f"cannot listen on UDP {taken}: it is already in use"):
            async with running({**UDP, "listen": taken}):
                pass
