"""Forty public captures against what tshark sees in them."""

import asyncio
import json
import shutil
import subprocess
from itertools import takewhile

import pytest

from streampipe import metrics, operators, sources
from streampipe.batch.times import parse_time
from tests.conversations import needs, tshark
from tests.support import collect

METRICS = {
    "packets": metrics.count(),
    "bytes": metrics.sum("length"),
    "length_min": metrics.min("length"),
    "length_max": metrics.max("length"),
    "lengths": metrics.quantiles("length", q=[0.5, 0.9, 0.99]),
    "first": metrics.min("ts"),
    "last": metrics.max("ts"),
    "timed": metrics.count("ts"),
    "ip_packets": metrics.count("ip_version"),
    "tcp_packets": metrics.count(where="proto == tcp"),
    "udp_packets": metrics.count(where="proto == udp"),
    "truncated_packets": metrics.count(where="captured < length"),
    "sources": metrics.distinct("src"),
    "top": metrics.top("src", k=200),
}


async def measured(path):
    stream = (
        sources.pcap(path) | operators.reorder.pipe() | operators.aggregate.pipe(metrics=METRICS)
    )
    (row,) = await collect(stream)
    for entry in row.pop("lengths"):
        assert entry["lower"] == entry["value"] == entry["upper"]
        row[f"length_p{round(entry['q'] * 100)}"] = entry["value"]
    return row | {
        "first_ts_ns": parse_time(row["first"] or ""),
        "last_ts_ns": parse_time(row["last"] or ""),
        "packets_without_ts": row["packets"] - row["timed"],
        "distinct_src": row["sources"]["value"],
        "top_src": [[entry["key"], entry["value"]] for entry in row["top"][:3]],
        "max_displacement_t": stream.report()["nodes"]["reorder"]["gauges"]["t_needed"],
    }


async def test_every_capture_agrees_with_tshark(shared):
    expected = json.loads((shared / "captures/expected.json").read_text())
    assert len(expected) == 40
    for name, truth in expected.items():
        found = await measured(shared / "captures" / name)
        compared = found.keys() & truth.keys()
        if truth["packets_without_ts"]:
            compared.remove("max_displacement_t")  # tshark's figure leaves those packets out
        assert len(compared) >= 12
        assert {key: found[key] for key in compared} == {key: truth[key] for key in compared}, name


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize("name", ["libtrace_vlan.pcap", "ppp_sll.pcap", "tcpdump_afs.pcap"])
def test_each_packet_has_tsharks_fields(shared, name):
    path = shared / "captures" / name
    fields = "vlan.id ip.src ip.dst ip.proto ip.ttl "
    fields += "tcp.srcport udp.srcport tcp.dstport udp.dstport tcp.flags"
    command = [
        "tshark",
        "-n",
        "-r",
        path,
        "-o",
        "ip.defragment:FALSE",
        "-Tfields",
        "-Eoccurrence=f",
    ]
    lines = subprocess.check_output(
        [*command, *(f"-e{field}" for field in fields.split())], text=True
    )
    compared = 0
    for line, row in zip(lines.splitlines(), asyncio.run(collect(sources.pcap(path))), strict=True):
        vlan, src, dst, proto, ttl, tcp_from, udp_from, tcp_to, udp_to, flags = line.split("\t")
        assert row["vlan"] == (int(vlan) if vlan else None)
        if src:
            assert (row["src"], row["dst"], row["proto"], row["ttl"]) == (
                src,
                dst,
                int(proto),
                int(ttl),
            )
        if proto in ("6", "17"):
            numbers = (tcp_from or udp_from, tcp_to or udp_to, flags)
            truth = [int(number, 0) if number else None for number in numbers]
            assert [row["src_port"], row["dst_port"], row["tcp_flags"]] == truth
            compared += 1
    assert compared > 100


def innermost_protocol(layers):
    """From tshark's list of layers: None with no IP, or "tcp", "udp" or "" after the last IP."""
    layers = list(takewhile(lambda layer: not layer.startswith("icmp"), layers.split(":")))
    last = max((i for i, layer in enumerate(layers) if layer in ("ip", "ipv6")), default=None)
    return None if last is None else next((x for x in layers[last:] if x in ("tcp", "udp")), "")


@needs("tshark", "mergecap")
async def test_inside_tunnels_each_packet_has_tsharks_protocol(shared, tmp_path):
    names = "dpkt_nb6-http", "nfstream_6in4tunnel", "tcpdump_various_gre", "tcpdump_vxlan"
    paths = [shared / f"captures/{name}.pcap" for name in names]
    paths += sorted((shared / "faults/public").glob("*.pcap"))
    merge = ["mergecap", "-a", "-w", tmp_path / "all", *paths]
    await asyncio.to_thread(subprocess.run, merge, check=True)
    options = "-o", "ip.defragment:FALSE"
    theirs = tshark(tmp_path / "all", "frame", "frame.protocols", options=options)
    rows = await collect(sources.pcap(tmp_path / "all", tunnels=True))
    assert len(rows) > 2500
    for row, (layers,) in zip(rows, theirs, strict=True):
        ours = {6: "tcp", 17: "udp"}.get(row["proto"], "") if row["src_port"] is not None else ""
        assert (row["ip_version"] and ours) == innermost_protocol(layers), layers
