import asyncio
import socket
import time

import pytest

from streampipe import Pipeline
from streampipe.errors import ConfigError, NodeError
from streampipe.sinks.views.server import MAX_CONNECTIONS
from tests.serving import eventually, fed

COUNT = {"n": {"type": "count"}}
TOKEN = "0123456789abcdef+/="
BOTH = pytest.mark.parametrize(("sink", "path"), [("prometheus", "/metrics"), ("dashboard", "/")])


def pipeline(**sink):
    return Pipeline.from_dict(
        {
            "sources": {"wire": {"type": "traffic", "packets": 10}},
            "operators": {"stats": {"type": "aggregate", "input": "wire", "metrics": COUNT}},
            "sinks": {"view": {"input": "stats", **sink}},
        }
    )


@BOTH
async def test_only_known_host_names_are_answered(sink, path):
    async with fed({"type": sink, "hosts": "Probe.example"}, COUNT) as run:
        for host in ("localhost:1", "LOCALHOST.", "[::1]:80", "127.0.0.1", "probe.example:9464"):
            assert (await run.get(path, Host=host))[0] == 200, host
        for host in ("other.example", "127.0.0.1.example", "localhost@example", "localhost:x", ""):
            status, text, _ = await run.get(path, Host=host)
            assert (status, "hosts" in text) == (403, True), host
        assert (await run.get(path, "POST"))[0] == 405
        assert (await run.get("/%2e%2e/server.py"))[0] == 404


@BOTH
async def test_a_token_guards_all_but_the_probes(sink, path):
    async with fed({"type": sink, "token": TOKEN}, COUNT) as run:
        for attempt in (path, "/events", f"{path}?token={TOKEN[:-1]}", f"{path}?token=é"):
            assert (await run.get(attempt))[0] == 401
        assert (await run.get(path, Authorization="Bearer wrong"))[0] == 401
        assert (await run.get(path, Authorization=f"Bearer {TOKEN}"))[0] == 200
        status, _, headers = await run.get(f"{path}?token={TOKEN}")
        assert (status, headers["Location"]) == (303, f".{path}")
        assert "HttpOnly" in headers["Set-Cookie"]
        assert (await run.get(path, Cookie=headers["Set-Cookie"].split(";")[0]))[0] == 200
        assert (await run.get("/-/healthy"))[0] == 200
        assert TOKEN not in str(run.pipeline.report())


@pytest.mark.parametrize("listen", ["0.0.0.0:8050", "[::]:8050", "192.0.2.1:80", "probe:80"])
def test_a_dashboard_off_loopback_needs_a_token(listen):
    with pytest.raises(ConfigError, match="needs a token"):
        pipeline(type="dashboard", listen=listen)
    pipeline(type="dashboard", listen=listen, token=TOKEN)


def test_a_weak_token_is_refused_without_being_shown():
    with pytest.raises(ConfigError, match="16 to 512") as refusal:
        pipeline(type="dashboard", token="hunter2")
    assert "hunter2" not in str(refusal.value)


async def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(NodeError, match=f"127.0.0.1:{port}: Address already in use"):
            await pipeline(type="prometheus", listen=port).run()


async def test_it_ends_with_its_input_unless_told_to_linger():
    await asyncio.wait_for(pipeline(type="prometheus", listen=0).run(), 30)
    began = time.monotonic()
    await pipeline(type="prometheus", listen=0, linger="300ms").run()
    assert time.monotonic() - began >= 0.3


async def test_lingering_serves_the_last_window_and_stops_when_asked():
    async with fed({"type": "prometheus", "linger": "1h"}, COUNT) as run:
        assert (await run.get("/-/ready"))[0] == 200
        await run.send(0, x=[1, 2, 3])
        run.end()

        async def not_ready():
            return (await run.get("/-/ready"))[0] == 503

        await eventually(not_ready)
        assert "streampipe_stats_n 3.0" in (await run.get("/metrics"))[1]
        assert (await run.get("/-/healthy"))[0] == 200


async def test_idle_connections_give_way_and_bad_requests_are_not_logged(caplog):
    async with fed({"type": "prometheus"}, COUNT) as run:
        idle = [
            await asyncio.open_connection("127.0.0.1", run.port) for _ in range(MAX_CONNECTIONS + 5)
        ]
        assert (await run.get("/metrics"))[0] == 200
        assert await asyncio.wait_for(idle[0][0].read(), 20) == b""
        idle[-1][1].write(b"not HTTP\r\n\r\n")
        assert b" 400 " in await idle[-1][0].readline()
        for _, writer in idle:
            writer.close()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
