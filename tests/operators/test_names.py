import random
import struct
from importlib.resources import files

import pytest
from publicsuffixlist import PublicSuffixList

from streampipe import Batch, Kind, Schema
from streampipe.component import Wanted
from streampipe.component.state import pack, unpack
from streampipe.operators.tracking import unnamed
from tests.conversations import (
    ACK,
    arp,
    client_hello,
    decoded,
    dns_message,
    framed,
    handshake,
    needs,
    query,
    rows_of_capture,
    tcp,
    through,
    tshark,
    udp,
    with_records,
)
from tests.support import Rig, cli, json_lines, pcap_bytes, udp_frame

OPTIONS = {"type": "names"}
ANSWER = with_records(dns_message(b"Asked.example", flags=0x8180), 0)


def names(packets, **options):
    return [row["server_name"] for row in through(OPTIONS | options, packets)[0]]


def said(data, seconds=0.1, size=1 << 15, offset=0, port=40000):
    return [
        tcp(seconds, ACK, 101 + offset + at, 901, port, data=data[at : at + size])
        for at in range(0, len(data), size)
    ]


def request(host):
    return b"GET / HTTP/1.1\r\nX-Host: no\r\nhOsT:" + host + b"\r\n\r\n"


@pytest.mark.parametrize("size", [3, 100, 1460, 9000])
@pytest.mark.parametrize("record_size", [50, 1 << 14])
def test_a_hello_in_any_segments_and_order_names_the_whole_connection(size, record_size):
    parts = said(client_hello(b"WWW.Example.com", min(20 * size, 3000), record_size), size=size)
    parts += parts[:2]
    random.Random(size).shuffle(parts)
    packets = [*handshake(0), *parts, tcp(5, ACK, 901, back=True)]
    assert names(packets) == ["www.example.com"] * len(packets)


@pytest.mark.parametrize(
    ("host", "name"),
    [
        (b" Example.com.:8080 ", "example.com"),
        (b"\t[2001:db8::1]:80", "2001:db8::1"),
        (b" \x1b[2J<b>\xff\\", r"\027[2j<b>\255\\"),
        (b"", None),
    ],
)
@pytest.mark.parametrize("size", [7, 999])
def test_a_host_header(host, name, size):
    assert set(names(handshake(0) + said(request(host), size=size))) == {name}


def test_each_request_through_a_proxy_has_its_own_name():
    first = request(b"a.example")
    packets = said(first) + said(request(b"b.example"), 1, offset=len(first))
    assert names(packets) == ["a.example", "b.example"]


def test_a_request_in_what_the_server_sends_is_no_name():
    assert set(names([*handshake(0), tcp(1, ACK, 901, back=True, data=request(b"x"))])) == {None}


def test_tls_may_start_later_in_a_connection():
    packets = handshake(0) + said(b"STARTTLS\r\n") + said(client_hello(b"mail"), 0.2, offset=10)
    assert names(packets)[-1] == "mail"


def test_a_name_that_is_too_long_is_counted():
    rows, tally = through(OPTIONS, said(client_hello(b"a" * 256)))
    assert (rows[0]["server_name"], tally.noted) == (None, {"unread_names": 1})


@pytest.mark.parametrize(
    "answer",
    [udp(0, ANSWER, back=True), tcp(0, ACK, 1, 1, 999, True, framed(ANSWER), server_port=53)],
)
def test_dns_names_only_the_connections_of_the_client_that_asked(answer):
    stranger = handshake(3)[0][0], udp_frame(src="10.0.0.2", dst_port=443)
    packets = [answer, *handshake(1), udp(2, server_port=443, back=True), stranger]
    assert names(packets) == [None, *["asked.example"] * 4, None]
    assert set(names([answer, *handshake(1), *said(client_hello(b"own"), 1.1)])[1:]) == {"own"}


def test_an_ipv6_answer():
    address = bytes(10) + b"\xff\xff" + bytes([192, 0, 2, 1])
    alias = struct.pack(">3HIH2s", 0xC00C, 5, 1, 60, 2, b"\xc0\x0c")
    records = alias + struct.pack(">3HIH16s", 0xC00C, 28, 1, 60, 16, address)
    message = ANSWER[:6] + b"\0\2\0\0\0\0" + dns_message(b"six")[12:] + records
    assert names([udp(0, message, back=True), *handshake(1)])[1:] == ["six"] * 3


def test_a_new_connection_on_the_same_ports_forgets_the_name():
    packets = handshake(0) + said(client_hello(b"old")) + handshake(5, isn=7)
    assert names(packets) == ["old"] * 4 + [None] * 3


def test_what_waits_for_a_name_does_not_depend_on_batches_or_restarts(monkeypatch):
    monkeypatch.setattr(unnamed, "MAX_HELD", 20)
    chance, packets = random.Random(0), []
    for port in range(1000, 1040):
        start, hello = chance.uniform(0, 10), client_hello(b"%d" % port)
        packets += [*handshake(start, port), arp(start)]
        packets += said(hello, start + chance.uniform(0.1, 2), 60, port=port)
    batch = decoded(sorted(packets))
    whole, rows, rig = names(batch), [], Rig(OPTIONS)
    for row in range(len(batch)):
        if row % 25 == 0:
            state, rig = unpack(pack(rig.operator.save())), Rig(OPTIONS)
            rig.operator.restore(state)
        rows += rig.feed(batch.take(slice(row, row + 1)))
        assert rig.operator.held <= 20
    assert [row["server_name"] for row in rows + rig.flush()] == whole
    syns = [row["server_name"] for row in rows if row["tcp_flags"] == 2]
    assert 0 < syns.count(None) < len(syns)
    assert all(
        row["server_name"] in (None, str(row["src_port"]), str(row["dst_port"])) for row in rows
    )


def test_a_silence_lets_held_packets_go():
    rig = Rig(OPTIONS, now=0)
    assert rig.feed(decoded(handshake(0))) + rig.tick(0.1) == []
    assert len(rig.tick(0.5)) == 3


def test_flows_carry_the_name_and_names_stay_text(tmp_path):
    packets = handshake(0) + said(client_hello(b"\x1b[31m[bold]x"), 3) + handshake(4, 999)
    (path := tmp_path / "a.pcap").write_bytes(pcap_bytes(packets))
    asked = "query", "n=sum(packets)", path, "--of", "names", "--of", "flows", "--by", "server_name"
    found = {row["server_name"]: row["n"] for row in json_lines(cli(*asked, "--json").stdout)}
    assert found == {r"\027[31m[bold]x": 4, None: 3}
    assert r"\027[31m[bold]x" in cli(*asked).stdout


@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("after", [False, True])
def test_open_flows_survive_when_names_is_added_or_removed(before, after):
    def flows(named):
        return Rig(
            {"type": "flows"}, inputs={"in": Schema({"server_name": Kind.TEXT} if named else {})}
        )

    first, second = flows(before), flows(after)
    first.feed(Batch({**decoded(handshake(0)).columns, "server_name": [None, "é", None]}))
    second.operator.restore(unpack(pack(first.operator.save())))
    (row,) = second.flush()
    assert (row["packets"], row.get("server_name")) == (3, "é" if before and after else None)


def test_registered_domains_are_those_of_the_library():
    listed = files("publicsuffixlist").joinpath("public_suffix_list.dat").read_text("utf-8")
    rules = [line for line in listed.splitlines() if line and not line.startswith("//")]
    rules = [rule for n, rule in enumerate(rules) if n % 20 == 0 or not rule[0].isalnum()]
    suffixes = [rule.lstrip("!*.").encode("idna") for rule in [*rules, "unlisted", "公司.cn"]]
    asked = [start + suffix for suffix in suffixes for start in (b"", b"a.", b"c.B.a.")]
    packets = [query(0, number=number, name=name) for number, name in enumerate(asked)]
    rows, _ = through({"type": "dns"}, packets, wanted=Wanted(frozenset({"registered_domain"})))
    oracle = PublicSuffixList()
    assert [row["registered_domain"] for row in rows] == [
        oracle.privatesuffix(name.decode()) for name in asked
    ]


@needs("tshark")
@pytest.mark.parametrize(
    "name",
    [
        "faults/public/zeek_tls_kyber.pcap",
        "captures/nfstream_alexa-app.pcapng",
        "captures/nfstream_1kxun.pcap",
        "captures/nfstream_6in4tunnel.pcap",
        "captures/ppp_tls2.pcap",
    ],
)
async def test_it_finds_every_name_that_tshark_does(shared, name):
    rows = await rows_of_capture(path := shared / name, OPTIONS)
    fields = "tls.handshake.extensions_server_name", "http.host"
    theirs = tshark(path, f"tcp && ({' || '.join(fields)})", "frame.number", *fields)
    for number, sni, host in theirs:
        assert rows[int(number) - 1]["server_name"] == (sni or host).lower().partition(":")[0]
    assert theirs
