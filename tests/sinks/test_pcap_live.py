"""A real slow server makes an alert fire on a live capture, and tshark reads the recording."""

import asyncio
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from streampipe import Pipeline, sinks
from tests.namespaces import namespace  # noqa: F401
from tests.support import rows_of

SLOW, QUICK, ANSWER = 8001, 8002, bytes(3000)


def exchange(port, thinking):
    """Returns the client's port."""
    with (
        socket.create_server(("127.0.0.1", port)) as listener,
        socket.create_connection(("127.0.0.1", port), timeout=10) as client,
        listener.accept()[0] as server,
    ):
        client.sendall(b"ask")
        server.recv(3)
        time.sleep(thinking)
        server.sendall(ANSWER)
        assert client.recv(len(ANSWER))
        return client.getsockname()[1]


async def test_the_recording_has_the_connection_from_before_the_alert(namespace, tmp_path):  # noqa: F811
    services = {"window": "500ms", "by": ["server", "server_port"]}
    services["metrics"] = {"slowest": {"type": "max", "field": "response_time"}}
    config = {
        "sources": {"wire": {"type": "interface", "name": "lo"}},
        "operators": {
            "tcp": {"type": "tcp_analysis", "input": "wire"},
            "services": {"type": "aggregate", "input": "tcp", **services},
            "slow": {"type": "alert", "input": "services", "when": "slowest > 1", "record": True},
        },
        "sinks": {"kept": {"type": "pcap", "input": ["wire", "slow"], "path": tmp_path}},
    }
    events = []
    pipeline = Pipeline.from_dict(config)
    pipeline.add_sink("events", sinks.callback(events.append), input="slow")
    with namespace.entered(), ThreadPoolExecutor(1) as pool:
        running, loop = asyncio.create_task(pipeline.run()), asyncio.get_running_loop()
        async with asyncio.timeout(60):
            while not pipeline.report()["nodes"].get("wire", {}).get("in"):
                await loop.run_in_executor(pool, exchange, QUICK, 0.05)
            client_port = await loop.run_in_executor(pool, exchange, SLOW, 1.5)
            while not events:
                await loop.run_in_executor(pool, exchange, QUICK, 0.05)
            pipeline.stop()
            await running

    fields = ["-etcp.stream", "-etcp.srcport", "-etcp.flags.syn", "-etcp.len", "-eframe.cap_len"]
    command = ["tshark", "-nr", tmp_path / rows_of(events)[0]["recording"], "-Tfields", *fields]
    read = await asyncio.to_thread(subprocess.check_output, command, text=True)
    streams, ports, syns, sizes, captured = zip(*map(str.split, read.splitlines()), strict=True)
    assert set(streams) == {"0"}
    assert (int(ports[0]), syns[0]) in {(client_port, "1"), (client_port, "True")}
    assert sum(map(int, sizes)) == len(b"ask" + ANSWER)
    assert max(map(int, captured)) > len(ANSWER)
