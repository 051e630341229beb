"""The kernel's own TCP over a link with faults, as configs/tcp_health.yaml and `summary` see it."""

import fcntl
import json
import os
import select
import socket
import ssl
import struct
import subprocess
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from streampipe import Pipeline, sinks
from tests.namespaces import Namespace, namespace  # noqa: F401
from tests.support import ROOT, cli, pcap_bytes, rows_of

CLIENT, SERVER = "10.9.0.1", "10.9.0.2"
TUNSETIFF, TUN_WITHOUT_HEADERS, RAW_IP = 0x400454CA, 0x1001, 101
EXCHANGES = 3


class Fault(NamedTuple):
    """In seconds, but for `lose_every`, which counts packets with data."""

    thinking: float = 0
    lose_every: int = 0
    not_reading: float = 0
    one_way: float = 0
    tls: bool = False


FAULTS = {
    8001: ("server", Fault(thinking=0.5)),
    8002: ("loss", Fault(lose_every=2)),
    8003: ("receiver", Fault(not_reading=1)),
    8004: ("network", Fault(one_way=0.2)),
    8005: ("server", Fault(thinking=0.5, one_way=0.01, tls=True)),
}


def open_end(inside, address):
    with inside.entered():
        tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", b"link0", TUN_WITHOUT_HEADERS))
    inside.ip(f"address add {address}/24 dev link0")
    inside.ip("link set link0 up")
    return tun


def carry(near, far, fault, talks):
    """Be the link until the talks end. Returns the packets as they pass its `near` end."""
    captured, on_the_way, requests = [], deque(), 0
    while not all(talk.done() for talk in talks):
        for end in select.select([near, far], [], [], 0.002)[0]:
            packet = os.read(end, 1 << 16)
            if end == near:
                captured.append((time.time_ns(), packet))
                requests += (is_request := packet.endswith(b"ask"))
                if is_request and fault.lose_every and requests % fault.lose_every:
                    continue
            on_the_way.append((time.monotonic() + fault.one_way, near + far - end, packet))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            _, end, packet = on_the_way.popleft()
            if end == near:
                captured.append((time.time_ns(), packet))
            os.write(end, packet)
    return captured


def tls_contexts(folder):
    pem = folder / "server.pem"
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=slow.example -keyout"
    subprocess.run([*command.split(), pem, "-out", pem], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    return context, ssl.create_default_context(cafile=pem)


def serve(listener, fault, size, tls):
    client = listener.accept()[0]
    client.settimeout(60)
    with tls.wrap_socket(client, server_side=True) if fault.tls else client as client:
        for _ in range(EXCHANGES):
            client.recv(3)
            time.sleep(fault.thinking)
            client.sendall(bytes(size))


def ask(client, port, fault, size, tls):
    client.connect((SERVER, port))
    if fault.tls:
        client = tls.wrap_socket(client, server_hostname="slow.example")
    with client, client.makefile("rb") as answers:
        for _ in range(EXCHANGES):
            client.sendall(b"ask")
            time.sleep(fault.not_reading)
            assert len(answers.read(size)) == size


def capture_faults(clients, folder):
    packets, (serving, asking) = [], tls_contexts(folder)
    with ExitStack() as stack:
        servers = stack.enter_context(Namespace())
        ends = open_end(clients, CLIENT), open_end(servers, SERVER)
        for end in ends:
            stack.callback(os.close, end)
        pool = stack.enter_context(ThreadPoolExecutor(2))
        for port, (_, fault) in FAULTS.items():
            size = 40_000 if fault.not_reading else 1000
            with servers.entered():
                listener = stack.enter_context(socket.create_server((SERVER, port)))
            with clients.entered():
                client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for each in (listener, client):
                each.settimeout(60)
            talks = (
                pool.submit(serve, listener, fault, size, serving),
                pool.submit(ask, client, port, fault, size, asking),
            )
            packets += carry(*ends, fault, talks)
            for talk in talks:
                talk.result()
    return packets


async def test_each_fault_is_told_from_the_others(namespace, tmp_path):  # noqa: F811
    packets = capture_faults(namespace, tmp_path)
    (path := tmp_path / "faults.pcap").write_bytes(pcap_bytes(packets, RAW_IP))
    causes = {port: cause for port, (cause, _) in FAULTS.items()}

    settings, batches = {"CAPTURE": str(path), "WINDOW": "3650d"}, []
    pipeline = Pipeline.from_yaml(ROOT / "configs/tcp_health.yaml", settings)
    await pipeline.add_sink("rows", sinks.callback(batches.append), input="causes").run()
    assert {row["server_port"]: row["cause"] for row in rows_of(batches)} == causes
    (under_tls,) = (row for row in rows_of(batches) if row["server_port"] == 8005)
    assert under_tls["server_s"] > 0.9 * EXCHANGES * 0.5  # tickets have hidden no answer

    servers = json.loads(cli("summary", path, "--json").stdout)["tcp"]["slowest_servers"]
    assert {
        row["server_port"]: max(causes.values(), key=lambda cause: row[f"{cause}_delay"])
        for row in servers
    } == causes
