"""Handshakes and DNS in `summary`, and the ready configs that watch them."""

import json

import pytest

from streampipe import Pipeline, sinks
from tests.conversations import ACK, RST, SYN, arp, handshake, picked, query, response, tcp, udp
from tests.encapsulations import tagged, vxlan
from tests.support import ROOT, cli, pcap_bytes, rows_of

USUAL = [
    *handshake(0),
    tcp(1, SYN, 5, port=2),
    tcp(1.1, RST | ACK, 0, 6, port=2, back=True),
    query(2),
    response(2.02, rcode=3),
    query(3, port=9),
    udp(4, b"not DNS"),
    arp(30),
]


def written(folder, packets):
    (folder / "trace.pcap").write_bytes(pcap_bytes(packets))
    return folder / "trace.pcap"


@pytest.mark.parametrize(
    ("command", "option", "hint", "inside"),
    [
        ("summary", ["--set", "tunnels=true"], "add --set tunnels=true", "handshakes 1: ok 1"),
        ("summary", ["--set", "tunnels=gre,vxlan"], "unopened vxlan: 3", "handshakes 1: ok 1"),
        ("top", ["--tunnels"], "--tunnels looks inside", "tcp rtt 40 ms"),
    ],
)
def test_a_hint_names_the_option_that_opens_a_tunnel(command, option, hint, inside, tmp_path):
    packets = [(time, vxlan(frame[14:])) for time, frame in handshake(0)]
    path = written(tmp_path, [*packets, (packets[-1][0], tagged("88b5")(bytes(50)))])
    closed, opened = (" ".join(cli(command, path, *more).stdout.split()) for more in ([], option))
    assert (hint in closed, inside in closed) == (True, False)
    assert (hint in opened, inside in opened) == (False, True)
    assert "ethertype 0x88b5" in opened


def test_the_summary_shows_latency_and_dns_when_there_are_some(tmp_path):
    done = cli("summary", written(tmp_path, USUAL))
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert done.stderr == ""
    assert {
        "TCP handshakes 2: ok 1, refused 1",
        "round trip (ms) p50 40",
        "DNS queries 2: ok 1, timeout 1 (1 malformed messages)",
        "DNS responses NXDOMAIN 1",
        "DNS latency (ms) p50 20",
        "top domains example.com 2",
    } <= set(lines)
    summary = json.loads(cli("summary", written(tmp_path, [udp(0), arp(1)]), "--json").stdout)
    assert summary["packets"] == 2
    assert summary.keys().isdisjoint({"handshakes", "dns"})


@pytest.fixture
def ready(tmp_path, monkeypatch):
    async def run(name, node, packets):
        monkeypatch.setenv("CAPTURE", str(written(tmp_path, packets)))
        batches, pipeline = [], Pipeline.from_yaml(ROOT / "configs" / f"{name}.yaml")
        await pipeline.add_sink("kept", sinks.callback(batches.append), input=node).run()
        return rows_of(batches)

    return run


async def test_the_configs_for_traffic_latency_and_dns(ready):
    assert picked(await ready("overview", "traffic", USUAL), "packets") == [(9,), (1,)]
    (service,) = await ready("latency", "services", USUAL)
    assert (service["attempts"], service["refused"], service["rtt_ms"][0]["value"]) == (2, 1, 40)
    (server,) = await ready("dns", "servers", USUAL)
    assert (server["timeouts"], server["nonexistent"][0]["key"]) == (1, "example.com")


async def test_the_config_for_scans_and_floods(ready):
    assert await ready("scans", ["scans", "floods"], USUAL) == []
    # Backwards, the server's port 443 tries each of the client's ports.
    scan = [tcp(port / 1000, SYN, port=port, back=True) for port in range(100)]
    assert picked(await ready("scans", ["scans", "floods"], scan), "client") == [("192.0.2.1",)]
    flood = [tcp(port / 1000, SYN, port=port) for port in range(1500)]
    rows = await ready("scans", ["scans", "floods"], flood)
    assert picked(rows, "server_port", "attempts") == [(443, 1500)]
