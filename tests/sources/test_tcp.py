import asyncio
import shutil
import socket
import ssl
import struct
import subprocess
from contextlib import suppress

import pytest

from streampipe import Pipeline
from streampipe.component import Context
from streampipe.errors import ConfigError, NodeError
from streampipe.sources.sockets import connection
from streampipe.sources.sockets.tcp import Tcp
from streampipe.transport.endpoints import host_and_port
from tests.live import COUNT, SHORT_WINDOWS, running
from tests.support import T0, free_port, pcap_bytes, rows_of, udp_frame

TCP = {"type": "tcp", "listen": 0}


def lines(*span):
    return b"".join(b'{"i": %d}\n' % i for i in range(*span))


def framed(*messages):
    return b"".join(struct.pack(">I", len(message)) + message for message in messages)


def connect(run):
    if ":" in (address := run.node["gauges"]["address"]):
        return socket.create_connection(run.address, 30)
    client = socket.socket(socket.AF_UNIX)
    client.connect(address)
    return client


def send(run, data):
    with connect(run) as client:
        client.sendall(data)


def noted(run, what):
    return run.node["noted"].get(what, 0)


@pytest.fixture(params=["tcp", "unix"])
def listener(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return TCP if request.param == "tcp" else {"type": "unix", "listen": "in.sock"}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Options for a server and a client, each of whose certificates is its own authority."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder, made = tmp_path_factory.mktemp("keys"), {}
    for name in ("server", "client"):
        made[name] = {"cert": str(folder / f"{name}.pem"), "key": str(folder / f"{name}.key")}
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-out", made[name]["cert"], "-keyout", made[name]["key"]]
        subprocess.run([*request.split(), *names, *files], check=True, capture_output=True)
    return made


async def test_lines_of_interleaved_clients_stay_whole(listener):
    async with running(listener) as run:
        with connect(run) as first, connect(run) as second:
            one, other = lines(300), lines(300, 600).rstrip()
            for at in range(0, len(other), 97):
                first.sendall(one[at : at + 97])
                second.sendall(other[at : at + 97])
                await asyncio.sleep(0.001)
    assert sorted(run.column("i")) == list(range(600))
    assert run.node["dropped"] == {}


async def test_one_event_then_silence_closes_its_window(listener):
    async with running(listener, SHORT_WINDOWS) as run:
        with connect(run) as client:
            client.sendall(lines(1))
            await run.has_window_soon()


async def test_a_full_pipeline_makes_the_sender_wait_and_loses_nothing(listener):
    line = b'{"text": "%s"}\n' % (b"x" * 2035)
    chunk, sent = line * 128, 0
    async with running(listener, {**COUNT, "window": {"count": 100}}) as run:
        run.flowing.clear()
        with connect(run) as client:
            client.setblocking(False)
            refusals = 0
            while refusals < 20:
                assert sent < 200e6
                try:
                    sent += client.send(chunk[sent % len(line) :])
                    refusals = 0
                except BlockingIOError:
                    refusals += 1
                    await asyncio.sleep(0.01)
            run.flowing.set()
            await asyncio.get_running_loop().sock_sendall(client, line[sent % len(line) :])
    assert sum(run.column("n")) == sent // len(line) + 1


async def opened(**options):
    source = Tcp(0, **options).build(Context())
    await source.open()
    return source, host_and_port(source.gauges()["address"])


async def drained(source):
    source.stop()
    readings = [reading async for reading in source.read()]
    await source.close()
    return readings


async def test_a_stop_reads_all_that_is_queued_however_many_turns_it_takes(monkeypatch):
    monkeypatch.setattr(connection, "_TURN_BYTES", 1 << 15)
    monkeypatch.setattr(connection, "_READ_BYTES", 1 << 15)
    source, address = await opened()
    line, sent = b'{"text": "%s"}\n' % (b"x" * 1011), 0
    with socket.create_connection(address) as client, suppress(BlockingIOError):
        client.setblocking(False)
        while True:
            sent += client.send(line[sent % len(line) :])
    assert sent > 20 << 15
    whole = sum(len(reading.batch) for reading in await drained(source))
    assert whole == (sent + 1) // len(line)  # the last may lack only its newline


@pytest.mark.parametrize("lines_at_once", [1, 10_000])
async def test_a_client_that_goes_on_sending_cannot_hold_up_a_stop(lines_at_once, monkeypatch):
    source, address = await opened()
    serve, data = source._serve, lines(lines_at_once)

    def serve_and_be_sent_more(served):
        received = serve(served)
        client.sendall(data)
        return received

    monkeypatch.setattr(source, "_serve", serve_and_be_sent_more)
    with socket.create_connection(address, 30) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(data)
        readings = await drained(source)
    assert sum(reading.tally.noted["cut_connections"] for reading in readings) == 1


async def test_slow_and_broken_clients_harm_no_other(caplog):
    async with running({**TCP, "max_line": 1000}) as run:
        with connect(run) as slow, connect(run) as endless:
            slow.sendall(b'{"i": 12')
            await asyncio.to_thread(endless.sendall, b"x" * 300_000)
            send(run, b"\x16\x03\x01\x02\xfc\x03 not JSON\n")
            with connect(run) as reset:
                reset.sendall(lines(1) + b'{"i": 99')
                await run.has(1)
                reset.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            send(run, lines(1, 100))
            await run.has(100)
            endless.sendall(b"\n" + lines(100, 101))
            await run.has(101)
            run.pipeline.stop()
            await run.task
    assert run.column("i") == list(range(101))
    assert run.node["dropped"]["truncated"] == 2
    assert sum(run.node["dropped"].values()) == 4
    assert "from 127.0.0.1:" in caplog.text


async def test_each_connection_has_its_own_header_and_sender():
    by_sender = {**COUNT, "by": ["sender", "host"]}
    async with running({**TCP, "format": "csv"}, by_sender) as run:
        for host, data in {"127.0.0.2": b"host,ms\na,1\n", "127.0.0.3": b"ms,host\n2,b\n"}.items():
            with socket.create_connection(run.address, source_address=(host, 0)) as client:
                client.sendall(data)
    found = sorted(zip(run.column("sender"), run.column("host"), strict=True))
    assert found == [("127.0.0.2", "a"), ("127.0.0.3", "b")]


async def test_a_capture_can_come_over_a_connection():
    capture = pcap_bytes((T0 + i, udp_frame(src_port=i)) for i in range(100))
    async with running({**TCP, "format": "pcap"}) as run:
        send(run, lines(10))
        send(run, capture)
    assert run.column("src_port") == list(range(100))
    assert run.node["dropped"] == {"unreadable": 1}


async def test_on_error_fail_stops_the_run():
    with pytest.raises(NodeError, match=r"from 127\.0\.0\.1:\d+.*2"):  # noqa: PT012
        async with running({**TCP, "on_error": "fail"}) as run:
            send(run, lines(1) + b"nonsense\n")
            await run.has(2)


async def test_bad_lines_reach_the_side_output():
    bad = []
    side = {"bad": {"type": "callback", "input": "in.bad", "function": bad.append}}
    async with running(TCP, sinks=side) as run:
        send(run, lines(1) + b"nonsense\n" + lines(1, 2))
    assert run.column("i") == [0, 1]
    assert [row["line"] for batch in bad for row in batch.to_dicts()] == ["nonsense"]


async def test_framing_by_length(caplog):
    data = framed(b'{"i": 0}', b"nonsense", b'{"i": 1}', b'{"i": 2}')
    async with running({**TCP, "framing": "length"}) as run:
        with connect(run) as client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for at in range(0, len(data), 3):
                client.sendall(data[at : at + 3])
                await asyncio.sleep(0.006)
        await run.has(3)
        send(run, framed(b'{"i": 3}', b'{"i": 4444}')[:-1])
        await run.has(4)
        send(run, framed(b'{"i": 4}') + lines(5))
    assert run.column("i") == [0, 1, 2, 3, 4]
    assert run.node["dropped"]["truncated"] == run.node["dropped"]["unreadable"] == 1
    assert "a message claims 2,065,852,706 bytes" in caplog.text


async def test_connections_past_the_limit_are_refused_until_one_goes_idle(caplog):
    async with running({**TCP, "max_connections": 1}) as run:
        with connect(run) as first, connect(run) as refused:
            assert await asyncio.to_thread(refused.recv, 1) == b""
            first.sendall(lines(1))
    assert (run.column("i"), noted(run, "refused_connections")) == ([0], 1)
    assert "max_connections is 1" in caplog.text
    async with running({**TCP, "max_connections": 1, "idle_timeout": "200ms"}) as run:
        with connect(run) as silent:
            assert await asyncio.to_thread(silent.recv, 1) == b""
            send(run, lines(1))
    assert (run.column("i"), noted(run, "idle_connections")) == ([0], 1)


async def test_a_queue_of_brief_connections_is_not_refused():
    source, address = await opened(max_connections=2)
    for i in range(100):
        with socket.create_connection(address) as client:
            client.sendall(lines(i, i + 1))
    batches = [reading.batch for reading in await drained(source)]
    assert sorted(row["i"] for row in rows_of(batches)) == list(range(100))


@pytest.mark.parametrize("mutual", [False, True])
async def test_tls(keys, mutual):
    def send_securely(data, identity):
        context = ssl.create_default_context(cafile=keys["server"]["cert"])
        if identity:
            context.load_cert_chain(identity["cert"], identity["key"])
        with context.wrap_socket(connect(run), server_hostname="127.0.0.1") as client:
            client.sendall(data)

    tls = {**keys["server"], "ca": keys["client"]["cert"] if mutual else None}
    async with running({**TCP, "tls": tls}) as run:
        with connect(run):  # one that never shakes hands
            send(run, lines(5))  # and one that speaks no TLS
            if mutual:
                with suppress(OSError):
                    await asyncio.to_thread(send_securely, lines(5), None)
            await asyncio.to_thread(send_securely, lines(20_000), mutual and keys["client"])
            await run.has(20_000)
            assert noted(run, "broken_connections") == 1 + mutual
    assert run.column("i") == list(range(20_000))


async def test_unusable_keys_are_named(keys, tmp_path):
    for tls, expected in [
        ({"cert": tmp_path / "none.pem"}, "none.pem: No such file"),
        ({**keys["server"], "key": keys["client"]["key"]}, "server.pem with the key in .*client"),
        ({**keys["server"], "ca": keys["client"]["key"]}, "client.key holds no certificate"),
    ]:
        with pytest.raises(NodeError, match=expected):
            async with running({**TCP, "tls": tls}):
                pass


async def serve(port, replies, context=None):
    """Gives each connection the next reply, and hangs up."""

    def reply(_, writer):
        writer.write(replies.pop(0) if replies else b"")
        writer.close()

    return await asyncio.start_server(reply, "127.0.0.1", port, ssl=context)


async def test_the_client_waits_for_its_server_and_reconnects(caplog):
    port = free_port()
    async with running({"type": "tcp", "connect": port}) as run:
        await run.until(lambda: f"cannot connect to 127.0.0.1:{port}" in caplog.text)
        async with await serve(port, [lines(10), lines(10, 20)]):
            await run.has(20)
    assert run.column("i") == list(range(20))


async def test_the_client_checks_its_servers_certificate(keys, caplog):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*keys["server"].values())
    client = {"type": "tcp", "connect": (port := free_port())}
    async with await serve(port, [lines(1)], context):
        async with running({**client, "tls": True}) as run:
            await run.until(lambda: "certificate verify failed" in caplog.text)
        assert run.rows == []
        async with running({**client, "tls": {"ca": keys["server"]["cert"]}}, SHORT_WINDOWS) as run:
            await run.has_window_soon()


async def test_an_address_in_use_is_named_and_left_alone(listener):
    async with running(listener) as first:
        taken = first.node["gauges"]["address"]
        with pytest.raises(NodeError, match=f"cannot listen on .*{taken}: it is already in use"):
            async with running({**listener, "listen": taken}):
                pass
        send(first, lines(1))
    assert first.column("i") == [0]


async def test_a_stale_socket_is_replaced_and_another_file_is_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind("stale")
    async with running({"type": "unix", "listen": "stale"}) as run:
        send(run, lines(1))
    assert run.column("i") == [0]
    assert not (tmp_path / "stale").exists()
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(NodeError, match="notes: it exists, and is not a socket"):
        async with running({"type": "unix", "listen": "notes"}):
            pass
    assert (tmp_path / "notes").read_text() == "keep"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "either listen or connect"),
        ({"listen": 1, "connect": 2}, "either listen or connect"),
        ({"listen": "localhost"}, "not a host and port"),
        ({"listen": 1, "tls": True}, "needs a certificate"),
        ({"listen": 1, "tls": {"crt": "a"}}, 'Did you mean "cert"'),
    ],
)
def test_mistakes_in_options(options, expected):
    with pytest.raises(ConfigError, match=expected):
        Pipeline.from_dict({"sources": {"in": {"type": "tcp", **options}}})
