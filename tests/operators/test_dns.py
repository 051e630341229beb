import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import Pipeline
from streampipe.batch.times import parse_time, time_text
from streampipe.component import Wanted
from streampipe.errors import ConfigError
from streampipe.operators.tracking.dns import Dns
from tests.conversations import (
    CLIENT,
    SERVER,
    arp,
    at,
    decoded,
    dns_message,
    epoch_nanoseconds,
    needs,
    on_capture,
    picked,
    query,
    response,
    through,
    tshark,
    twice,
    udp,
    with_records,
)
from tests.support import run_config

DNS = {"type": "dns"}
HEADER = dns_message()[:12]


def test_a_query_and_its_response_make_one_row():
    rows, _ = through(DNS, [query(0, qtype=28), response(0.025, qtype=28, rcode=3)])
    assert rows == [
        {
            "ts": time_text(at(0.025)),
            "start": time_text(at(0)),
            "client": CLIENT,
            "server": SERVER,
            "client_port": 40000,
            "server_port": 53,
            "id": 7,
            "qname": "www.Example.com",
            "domain": "example.com",
            "qtype": "AAAA",
            "status": "ok",
            "rcode": "NXDOMAIN",
            "latency": 0.025,
            "answers": 0,
            "truncated": False,
            "retransmits": 0,
        }
    ]


BARE_FORMERR = udp(1, struct.pack(">6H", 7, 0x8001, 0, 0, 0, 0), back=True)
TIMEOUT = ("timeout", None, None, 0)
CASES = {
    "no response": ([query(0), arp(6)], [TIMEOUT], 0),
    "a response too late": ([query(0), response(5)], [TIMEOUT], 1),
    "another id": ([query(0), response(1, number=8), arp(6)], [TIMEOUT], 1),
    "another name": ([query(0), response(1, name=b"other"), arp(6)], [TIMEOUT], 1),
    "other letter case": (
        [query(0), response(1, name=b"WWW.example.com")],
        [("ok", "NOERROR", 1, 0)],
        0,
    ),
    "asked twice": ([query(0), query(1), response(2), response(3)], [("ok", "NOERROR", 2, 1)], 1),
    "captured twice": (twice([query(0), query(1), response(2)]), [("ok", "NOERROR", 2, 1)], 1),
    "no question in the response": ([query(0), BARE_FORMERR], [("ok", "FORMERR", 1, 0)], 0),
    "the id used again": (
        [query(0), query(1, qtype=2)],
        [("replaced", None, None, 0), ("pending", None, None, 0)],
        0,
    ),
}


@pytest.mark.parametrize(("packets", "expected", "strays"), CASES.values(), ids=CASES)
def test_outcomes(packets, expected, strays):
    rows, tally = through(DNS, packets)
    assert picked(rows, "status", "rcode", "latency", "retransmits") == expected
    assert tally.dropped["no_query"] == strays


@pytest.mark.parametrize(
    ("labels", "depth", "qname", "domain"),
    [
        ([], 2, ".", "."),
        ([b"LocalHost"], 2, "LocalHost", "localhost"),
        ([b"a", b"b", b"co", b"uk"], 3, "a.b.co.uk", "b.co.uk"),
        ([b"x", b"a.b\\", b"\x1b[\xff "], 2, r"x.a\.b\\.\027[\255\032", r"a\.b\\.\027[\255\032"),
        ([b"\0"] * 127, 1, ".".join([r"\000"] * 127), r"\000"),
    ],
    ids=range(5),
)
def test_names_are_printable_and_cut_at_a_depth(labels, depth, qname, domain):
    rows, _ = through(DNS | {"depth": depth}, [query(0, name=labels, qtype=65280)])
    assert picked(rows, "qname", "domain", "qtype") == [(qname, domain, "TYPE65280")]


@pytest.mark.parametrize(
    ("low", "high", "rcode"),
    [(0, 1, "BADVERS"), (7, 1, "BADCOOKIE"), (3, 0, "NXDOMAIN"), (15, 255, "RCODE4095")],
)
def test_edns_extends_the_response_code(low, high, rcode):
    answer = with_records(dns_message(flags=0x8000 | low), high, answers=3)
    rows, _ = through(DNS, [query(0), udp(1, answer, back=True)])
    assert picked(rows, "rcode", "answers") == [(rcode, 3)]


def test_malformed_messages_are_counted_and_skipped():
    whole = dns_message()
    bad = [
        HEADER + b"\xc0\x0c\0\1\0\1",  # a pointer to itself
        HEADER + b"\1a\xc0\x0c\0\1\0\1",  # a loop through a label
        bytes(20),
        dns_message([b"x" * 64]),
        dns_message([b"x"] * 128),
        *(whole[:size] for size in range(len(whole))),
    ]
    rows, tally = through(DNS, [*(udp(0, payload) for payload in bad), query(1)])
    assert (len(rows), tally.dropped) == (1, {"malformed": len(bad)})


@given(st.lists(st.binary(max_size=40) | st.binary(max_size=300).map(HEADER.__add__), min_size=1))
def test_any_bytes_are_accounted_for(payloads):
    rows, _ = through(DNS, [udp(0, payload) for payload in payloads])
    assert all(row["qname"] is None or row["qname"].isprintable() for row in rows)


def test_only_payloads_on_its_ports_are_copied():
    wanted = Dns(ports=[53, 5353]).needs(Wanted())
    packets = [udp(0, b"a"), udp(0, b"b", server_port=443), udp(0, b"c", 9, True, 5353)]
    assert decoded(packets, wanted)["payload"].values.tolist() == [b"a", None, b"c"]


def test_a_source_without_payloads_is_refused():
    config = {
        "sources": {"wire": {"type": "traffic"}},
        "operators": {"it": DNS | {"input": "wire"}},
    }
    with pytest.raises(ConfigError, match='"payload" is not a column of "wire"'):
        Pipeline.from_dict(config)


@needs("tshark")
@pytest.mark.parametrize(
    "name", ["pktvisor_dns_udp_tcp_random.pcap", "nfstream_alexa-app.pcapng", "nfstream_1kxun.pcap"]
)
async def test_latencies_agree_with_tshark(shared, name):
    path = shared / "captures" / name
    where = "(udp.srcport == 53 or tcp.srcport == 53) and dns.time and not icmp"
    fields = "frame.time_epoch", "dns.time", "dns.id", "dns.qry.name", "dns.flags.rcode"
    retransmitted = "-o", "tcp.analyze_sequence_numbers:FALSE"
    rcodes = {"0": "NOERROR", "2": "SERVFAIL", "3": "NXDOMAIN", "5": "REFUSED"}
    theirs = [
        (epoch_nanoseconds(time), epoch_nanoseconds(latency), int(id_, 16), qname, rcodes[rcode])
        for time, *messages in tshark(path, where, *fields, options=retransmitted)
        for latency, id_, qname, rcode in zip(*(each.split(",") for each in messages), strict=False)
    ]
    rows, _ = await run_config(on_capture(path, type="dns"), "it")
    ours = [
        (parse_time(start) + round(latency * 1e9), round(latency * 1e9), *rest)
        for start, latency, *rest in picked(rows, "start", "latency", "id", "qname", "rcode")
        if latency is not None
    ]
    assert len(ours) > 5
    assert ours == theirs
