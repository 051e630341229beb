import random
from collections import Counter

import pytest

from streampipe import Batch
from streampipe.batch.times import SECOND, parse_time, time_text
from tests.conversations import (
    ACK,
    CLIENT,
    FIN,
    RST,
    SERVER,
    SYN,
    arp,
    at,
    decoded,
    handshake,
    needs,
    on_capture,
    picked,
    tcp,
    through,
    tshark,
    udp,
)
from tests.support import T0, Rig, run_config

FLOWS = {"type": "flows"}
CLOSING = [tcp(1, FIN | ACK), tcp(1.1, FIN | ACK, back=True), tcp(1.2, ACK)]


def test_a_connection_is_one_row_with_its_last_ack():
    rows, tally = through(FLOWS, [*handshake(0), *CLOSING, arp(9)])
    assert rows == [
        {
            "ts": time_text(at(3.2)),
            "start": time_text(at(0)),
            "end": time_text(at(1.2)),
            "duration": 1.2,
            "ip_version": 4,
            "src": CLIENT,
            "dst": SERVER,
            "proto": 6,
            "src_port": 40000,
            "dst_port": 443,
            "packets": 6,
            "bytes": 6 * 54,
            "ip_bytes": 6 * 40,
            "tcp_flags": SYN | ACK | FIN,
            "src_packets": 4,
            "src_bytes": 4 * 54,
            "src_flags": SYN | ACK | FIN,
            "dst_packets": 2,
            "dst_bytes": 2 * 54,
            "dst_flags": SYN | ACK | FIN,
            "ended": "fin",
        }
    ]
    assert tally.dropped == {"filtered": 1}


CASES = {
    "reset": ([tcp(0, SYN), tcp(1, RST, back=True), arp(9)], [("rst", 2, 3)]),
    "half closed": ([tcp(0, FIN), tcp(10, ACK, back=True), arp(99)], [("idle", 2, 25)]),
    "the ports used again": (
        [*handshake(0), *CLOSING, tcp(1.5, SYN)],
        [("fin", 6, 1.5), ("input", 1, 1.5)],
    ),
    "a pause": ([udp(0), udp(15)], [("idle", 1, 15), ("input", 1, 15)]),
    "a long flow": (
        [udp(10 * i, back=i % 2 == 1 or i == 6) for i in range(8)],
        [("active", 6, 60), ("input", 2, 70)],
    ),
    "the server speaks after a silence": (
        [*handshake(0), arp(19), tcp(20, ACK, back=True), tcp(7000, ACK, back=True)],
        [("idle", 3, 15.04), ("idle", 1, 35), ("input", 1, 7000)],
    ),
    "the server repeats its FIN": (
        [*handshake(0), *CLOSING, tcp(9, FIN | ACK, back=True)],
        [("fin", 6, 3.2), ("input", 1, 9)],
    ),
    "a silence between the FINs": (
        [*handshake(0), CLOSING[0], tcp(30, FIN | ACK, back=True), arp(40)],
        [("idle", 4, 16), ("fin", 1, 32)],
    ),
    "the SYN captured after the FINs": (
        [*handshake(0)[1:], *CLOSING, tcp(1.3, SYN, 100), arp(9)],
        [("fin", 6, 3.3)],
    ),
    "the SYN captured after the server's data": (
        [tcp(0, ACK, 901, 101, back=True), tcp(0.01, SYN, 100)],
        [("input", 2, 0.01)],
    ),
    "a copy of the SYN after its reset": (
        [tcp(0, SYN, 100), tcp(0.00001, RST | ACK, 0, 101, back=True), tcp(0.00002, SYN, 100)],
        [("rst", 3, 0.00002)],
    ),
    "the ports used again with no FIN seen": (
        [*handshake(0), *handshake(5, isn=7_000_000)],
        [("replaced", 3, 5), ("input", 3, 5.04)],
    ),
    "the SYN missed": (handshake(0)[1:], [("input", 2, 0.04)]),
}


@pytest.mark.parametrize(("packets", "expected"), CASES.values(), ids=CASES)
def test_endings(packets, expected):
    rows, _ = through(FLOWS, packets)
    assert picked(rows, "ended", "packets", "ts", "src") == [
        (ended, count, time_text(at(seconds)), CLIENT) for ended, count, seconds in expected
    ]


def test_a_remembered_connection_gives_up_its_place_first():
    packets = [*handshake(0), arp(20), udp(21, port=1), udp(22, port=2)]
    rows, tally = through(FLOWS | {"max_flows": 2}, packets)
    assert (picked(rows, "ended"), +tally.noted) == ([("idle",), ("input",), ("input",)], {})


def test_remembered_connections_do_not_stop_a_lower_cap_from_resuming():
    first, second = Rig(FLOWS), Rig(FLOWS | {"max_flows": 1})
    first.feed(decoded([*handshake(0, port=1), *handshake(1, port=2), udp(20)]))
    second.operator.restore(first.operator.save())
    assert picked(second.flush(), "proto") == [(17,)]


async def test_the_end_that_sent_the_syn_is_src_in_every_row_of_real_traffic(shared):
    path = shared / "captures" / "nfstream_alexa-app.pcapng"
    shakes, _ = await run_config(on_capture(path, type="tcp_rtt"), "it")
    clients = set(picked(shakes, "client", "client_port", "server", "server_port"))
    rows, _ = await run_config(on_capture(path, type="flows", idle="2s"), "it")
    assert len(clients) > 50
    assert not clients & set(picked(rows, "dst", "dst_port", "src", "src_port"))


def test_what_a_packet_lacks_is_missing():
    records = {
        "ts": [None, None, None],
        "src": [CLIENT, CLIENT, "no address"],
        "dst": [SERVER] * 3,
        "proto": [1, 17, 17],
        "src_port": [None, 70000, 1],
        "dst_port": [None, 70000, 1],
        "length": [60, 61, 62],
    }
    rows, tally = through(FLOWS, Batch(records))
    absent = "ts", "start", "duration", "src_port", "tcp_flags", "ip_bytes"
    assert picked(rows, "proto", "bytes", *absent) == [(1, 60, *[None] * 6), (17, 61, *[None] * 6)]
    assert (tally.noted, tally.dropped) == ({"out_of_range": 2}, {"filtered": 1})


@pytest.mark.parametrize("cap", [5, 1000])
def test_flows_match_a_naive_reference(cap):
    rng, now, packets = random.Random(cap), 0, []
    for _ in range(3000):
        now += rng.choice([0, 1, 1, 2]) / 4
        packets.append((now, int(rng.paretovariate(0.5)) % 50, rng.random() < 0.4))

    expected, table = [], {}  # the longest idle first
    for now, port, back in packets:
        for key in [key for key, flow in table.items() if flow[2] + 15 <= now]:
            expected.append((*table.pop(key), "idle"))
        if port not in table and len(table) == cap:
            expected.append((*table.pop(next(iter(table))), "evicted"))
        _, start, _, count, reversed_ = flow = table.pop(port, (port, now, now, 0, back))
        if now - start >= 60:
            expected.append((*flow, "active"))
            start, count = now, 0
        table[port] = port, start, now, count + 1, reversed_
    expected += [(*flow, "input") for flow in table.values()]

    frames = [udp(now, port=1000 + port, back=back) for now, port, back in packets]
    rows, tally = through(FLOWS | {"max_flows": cap}, frames)
    assert [
        (
            max(row["src_port"], row["dst_port"]) - 1000,
            *((parse_time(row[name]) - T0) / SECOND for name in ("start", "end")),
            row["packets"],
            row["src"] == SERVER,
            row["ended"],
        )
        for row in rows
    ] == expected
    assert tally.noted["evicted"] == sum(flow[-1] == "evicted" for flow in expected)


async def test_flows_add_up_to_every_captures_ip_packets(shared):
    paths = sorted((shared / "captures").glob("*.pcap*"))
    assert len(paths) >= 40
    for path in paths:
        config = on_capture(path, type="flows")
        packets, _ = await run_config({"sources": config["sources"]}, "wire")
        lengths = [packet["length"] for packet in packets if packet["ip_version"]]
        rows, _ = await run_config(config, "it")
        totals = [sum(row[name] for row in rows) for name in ("packets", "bytes")]
        assert totals == [len(lengths), sum(lengths)], path.name


@needs("tshark")
async def test_each_conversation_has_the_bytes_that_tshark_sees(shared):
    path = shared / "captures" / "ppp_example.pcap"
    theirs, ours = Counter(), Counter()
    fields = "ip.src", "tcp.srcport", "ip.dst", "tcp.dstport", "frame.len"
    for src, src_port, dst, dst_port, length in tshark(path, "ip and tcp and not icmp", *fields):
        theirs[src, int(src_port), dst, int(dst_port)] += int(length)
    rows, _ = await run_config(on_capture(path, type="flows"), "it")
    for row in (row for row in rows if (row["proto"], row["ip_version"]) == (6, 4)):
        src, dst = (row["src"], row["src_port"]), (row["dst"], row["dst_port"])
        ours[*src, *dst] += row["src_bytes"]
        ours[*dst, *src] += row["dst_bytes"]
    assert len(theirs) > 100
    assert +ours == theirs
