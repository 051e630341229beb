import random
import socket
import struct
from pathlib import Path

import numpy as np
import pytest

from streampipe.batch.times import time_text
from streampipe.component.parser import Rules
from streampipe.component.state import pack, unpack
from streampipe.errors import InputError
from streampipe.packets.flow_export.collector import MAX_HELD_SETS
from tests.conversations import at, picked, udp
from tests.flow_export import (
    EXPORTED,
    UPTIME,
    USUAL,
    a_set,
    datagram,
    flow_sample,
    new_parser,
    options_template,
    read,
    sampled_header,
    sampled_ipv4,
    sflow,
    template,
    usual_record,
    v5,
)
from tests.support import pcap_bytes

both_versions = pytest.mark.parametrize("version", [9, 10])
DATA = a_set(256, usual_record())


def one(version, fields, record, *before):
    sets = *before, template(version, 256, fields), a_set(256, record)
    return read(new_parser(), datagram(version, *sets))


def sampling(version, rate, scope=(1, 4), named=0):
    announced = options_template(version, 300, scope, [(34, 4)])
    return announced + a_set(300, struct.pack(">II", named, rate))


def test_version_5():
    assert read(new_parser(), v5(sampling=0x4000 | 100), seconds=1) == [
        {
            "ts": time_text(at(1)),
            "start": time_text(at(-3)),
            "end": time_text(at(-1)),
            "duration": 2,
            "ip_version": 4,
            "src": "10.0.0.1",
            "dst": "10.0.0.2",
            "proto": 6,
            "src_port": 1234,
            "dst_port": 80,
            "packets": 200,
            "bytes": 30000,
            "sampling_rate": 100,
            "tcp_flags": 0x12,
            "tos": 32,
            "ttl": None,
            "vlan": None,
            "length": None,
            "in_interface": 7,
            "out_interface": 8,
            "src_as": 64500,
            "dst_as": 64501,
            "next_hop": "10.0.0.254",
            "exporter": "192.0.2.7",
            "domain": 3,
            "version": "v5",
        }
    ]


def test_an_uptime_that_wraps():
    rows = read(new_parser(), v5(uptime=500, first=2**32 - 1500, last=400))
    assert picked(rows, "start", "duration") == [(time_text(at(-2)), 1.9)]


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize("item", [sampled_header(), sampled_ipv4()], ids=["header", "fields"])
def test_sflow(item, expanded):
    parser = new_parser()
    rows = read(parser, v5(), sflow(flow_sample(item, expanded)))[1:]
    names = "src", "dst_port", "tcp_flags", "packets", "bytes", "vlan", "out_interface", "exporter"
    assert picked(rows, *names) == [("10.0.0.1", 53, None, 512, 512 * 1500, 30, 8, "192.0.2.99")]
    assert parser.tally.noted == {"counter_samples": 1}


@both_versions
def test_templates_are_kept_by_exporter_and_domain(version):
    parser, data = new_parser(), a_set(257, struct.pack(">II", 1, 2))
    read(parser, datagram(version, template(version, 257, [(1, 4), (2, 4)]), domain=1))
    read(parser, datagram(version, template(version, 257, [(2, 4), (1, 4)]), domain=2))
    read(parser, datagram(version, template(version, 257, [(1, 8)]), domain=1), sender="::2")
    rows = read(parser, datagram(version, data, domain=1), datagram(version, data, domain=2))
    assert picked(rows, "bytes", "packets") == [(1, 2), (2, 1)]


@both_versions
def test_options_apply_in_their_own_datagram_and_domain(version):
    parser, flows = new_parser(sampling_rate=3), template(version) + DATA
    rows = read(
        parser,
        datagram(version, flows, sampling(version, 100)),
        datagram(version, DATA),
        datagram(version, flows, domain=2),
    )
    assert picked(rows, "packets", "bytes") == [(200, 30000), (200, 30000), (6, 900)]


@both_versions
def test_each_sampler_and_interface_has_its_own_rate(version):
    parser = new_parser()
    samplers = options_template(version, 301, (1, 4), [(48, 1), (50, 4)])
    samplers += a_set(301, struct.pack(">IBI", 0, 1, 10), struct.pack(">IBI", 0, 2, 20))
    scope = (2 if version == 9 else 10, 4)
    interfaces = sampling(version, 30, scope, 1) + sampling(version, 40, scope, 2)
    read(parser, datagram(version, samplers, domain=0), datagram(version, interfaces, domain=2))
    data = a_set(256, *(struct.pack(">BI", number, 1) for number in (1, 2, 0)))
    rows = read(
        parser,
        datagram(version, template(version, 256, [(48, 1), (2, 4)]), data, domain=1),
        datagram(version, template(version, 256, [(10, 1), (2, 4)]), data, domain=2),
    )
    assert [row["packets"] for row in rows] == [10, 20, 1, 30, 40, 40]


@pytest.mark.parametrize(
    ("given", "rate"), [({34: 8}, 8), ({305: 1, 306: 99}, 100), ({309: 2, 310: 5}, 2.5)]
)
def test_ways_to_give_a_rate(given, rate):
    fields = [*USUAL, *((number, 1) for number in given)]
    assert one(10, fields, usual_record() + bytes(given.values()))[0]["bytes"] == 300 * rate


BOOT = options_template(10, 300, (143, 4), [(160, 8)])
BOOT += a_set(300, struct.pack(">IQ", 1, EXPORTED * 1000 - UPTIME))


@pytest.mark.parametrize(
    ("version", "element", "size", "value", "before"),
    [
        (9, 22, 4, UPTIME - 2500, b""),
        (10, 22, 4, UPTIME - 2500, BOOT),
        (10, 152, 8, EXPORTED * 1000 - 2500, b""),
        (10, 156, 8, EXPORTED - 3 + 2_208_988_800 << 32 | 1 << 31, b""),
        (10, 158, 4, 2_500_000, b""),
    ],
    ids=range(5),
)
def test_ways_to_give_a_time(version, element, size, value, before):
    rows = one(version, [*USUAL, (element, size)], usual_record() + value.to_bytes(size), before)
    assert picked(rows, "start", "end", "duration") == [(time_text(at(-2.5)), None, None)]


def test_variable_and_private_fields_are_stepped_over():
    fields = [(82, 0xFFFF), (0x8001, 4, 9), (27, 16), (8, 4), (1, 2)]
    rest = bytes(4) + socket.inet_pton(socket.AF_INET6, "2001:db8::1") + bytes(4) + b"\1\0"
    records = b"\3abc" + rest + b"\xff\1\0" + bytes(256) + rest + bytes(3)
    rows = one(10, fields, records)
    assert (
        picked(rows, "src", "ip_version", "bytes", "packets") == [("2001:db8::1", 6, 256, None)] * 2
    )


def test_a_two_way_record_is_two_rows():
    fields = [*USUAL, (0x8001, 4, 29305), (0x8002, 4, 29305)]
    records = usual_record() + struct.pack(">II", 900, 5) + usual_record(proto=1) + bytes(8)
    assert picked(one(10, fields, records), "src", "src_port", "packets", "bytes") == [
        ("10.0.0.1", 1234, 2, 300),
        ("10.0.0.2", 80, 5, 900),
        ("10.0.0.1", None, 2, 300),
    ]


@both_versions
def test_data_waits_for_its_template_and_is_then_counted(version):
    parser = new_parser(hold="10s")
    assert read(parser, datagram(version, DATA)) == []
    assert read(parser, datagram(version, a_set(256, usual_record(7))), seconds=5) == []
    rows = read(parser, datagram(version, template(version)), seconds=10)
    assert picked(rows, "ts", "packets", "exporter") == [(time_text(at(10)), 7, "192.0.2.7")]
    assert (parser.tally.dropped, parser.tally.noted) == (
        {"no_template": 1},
        {"before_template": 2},
    )


def test_what_is_remembered_has_a_cap():
    parser = new_parser(max_templates=2)
    read(parser, *(datagram(9, template(9), domain=domain) for domain in (1, 2, 1, 3)))
    rows = read(parser, *(datagram(9, DATA, domain=domain) for domain in (1, 2, 3)))
    assert ([row["domain"] for row in rows], parser.tally.noted["evicted"]) == ([1, 3], 1)
    read(parser, *[datagram(9, DATA, domain=9)] * (MAX_HELD_SETS + 9))
    assert parser.tally.dropped == {"no_template": 10}


@pytest.mark.parametrize(
    ("version", "fields"),
    [(9, []), *((version, each) for version in (9, 10) for each in ([(1, 0)], [(1, 4)] * 513))],
)
def test_a_useless_template_is_counted_and_replaces_the_old_one(version, fields):
    parser = new_parser()
    sets = template(version), template(version, 256, fields), DATA
    assert len(read(parser, datagram(version, *sets), v5())) == 1
    assert parser.tally.dropped == {"bad_template": 1}


WHOLE = {
    "v5": v5(),
    "v9": datagram(9, template(9), DATA, sampling(9, 10)),
    "ipfix": datagram(
        10, BOOT, template(10, 256, [*USUAL, (82, 0xFFFF)]), a_set(256, usual_record(), b"\1a")
    ),
    "sflow": sflow(flow_sample(sampled_header()), flow_sample(sampled_ipv4(), True)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_cut_datagram_is_counted_and_skipped(name):
    whole = WHOLE[name]
    # Version 9 gives no length, so a cut between two sets leaves a good datagram.
    sizes = range(len(whole) - 9, len(whole)) if name == "v9" else range(8, len(whole))
    parser = new_parser()
    rows = read(parser, *(whole[:size] for size in sizes), b"", b"hello", v5())
    assert picked(rows, "version") == [("v5",)]
    assert parser.tally.dropped == {"malformed": len(sizes), "not_flow_export": 2}
    with pytest.raises(InputError, match=r"test, from 192\.0\.2\.7: the datagram is cut short"):
        read(new_parser(Rules(fail=True)), whole[:-1])


@pytest.mark.parametrize("name", WHOLE)
def test_garbled_datagrams_harm_nothing(name):
    rng, parser = random.Random(1), new_parser()
    garbled = [
        bytes(
            rng.choice([0, 255, rng.randrange(256)]) if rng.random() < 0.03 else b
            for b in WHOLE[name]
        )
        for _ in range(3000)
    ]
    assert len(read(parser, *garbled)) > 100
    assert read(parser, WHOLE[name], sender="::9") == read(new_parser(), WHOLE[name], sender="::9")


def parse_in_pieces(data, size):
    parser, rows, start, end = new_parser(), [], 0, 0
    while start < len(data):
        end = min(end + size, len(data))
        batch, taken = parser.parse(memoryview(data)[start:end], end == len(data))
        rows, start = rows + batch.to_dicts(), start + taken
    return rows, parser.tally.dropped


@pytest.mark.parametrize("size", [1, 50, 9999])
def test_a_stream_of_ipfix_or_a_capture(size):
    messages = [datagram(10, template(10)), datagram(10, DATA), datagram(10, a_set(999, b"abcd"))]
    rows, dropped = parse_in_pieces(b"".join(messages) + messages[1][:-1], size)
    assert picked(rows, "ts", "bytes", "exporter") == [(time_text(at(0)), 300, None)]
    assert dropped == {"malformed": 1, "no_template": 1}
    capture = pcap_bytes([udp(5, payload) for payload in [*messages, b"other"]])
    rows, dropped = parse_in_pieces(capture, size)
    assert picked(rows, "ts", "bytes", "exporter") == [(time_text(at(5)), 300, "10.0.0.1")]
    assert dropped == {"filtered": 1, "no_template": 1}
    with pytest.raises(InputError, match="neither IPFIX messages nor a capture"):
        parse_in_pieces(v5(), size)


def parser_with_state():
    parser = new_parser()
    read(parser, datagram(9, template(9), sampling(9, 10), a_set(400, usual_record(5))))
    return parser


def test_stored_state_carries_on():
    stored = Path(__file__).with_name("netflow.v1").read_bytes()
    for saved in (stored, pack(parser_with_state().save())):
        parser = new_parser()
        parser.restore(unpack(saved))
        assert pack(parser.save()) == pack(parser_with_state().save())
        rows = read(parser, datagram(9, DATA, template(9, 400)))
        assert picked(rows, "packets", "exporter") == [(20, "192.0.2.7"), (50, "192.0.2.7")]


@pytest.mark.parametrize(
    "damage",
    [
        {"templates": [[[0, 0, 9, 1], 256, False, [[1, 0]]]]},
        {"templates": [[[0, 0, 9, 1], 256, False, [[1, 4], [99, -3]]]]},
        {"templates": [[[0, 0, 9], 256, False, [[1, 4]]]]},
        {"announced": [[[0, 0, 9, 1], 1, 0, np.nan]]},
        {"held": [[[0, 0, 9, 1], 256, 2**70, 0, b"", 0]]},
        {"held": [[[0, 0, 9, 1], 256, 0, 0, "text", 0]]},
        {"held": None},
        {"announced": [[[0, 0, 9, 1], 64, 0, 1.0]]},
        {"totals": [np.ones(2, np.uint64), bytes(56)]},
        {"totals": [[1], bytes(56)]},
    ],
)
def test_damaged_state_is_refused(damage):
    *rest, collector = parser_with_state().save()
    with pytest.raises(InputError, match="stored templates are damaged"):
        new_parser().restore([*rest, collector | damage])


def test_the_end_of_the_input_counts_what_is_still_held():
    parser = new_parser()
    read(parser, datagram(9, DATA))
    batch, taken = parser.parse(memoryview(b""), True)
    assert (len(batch), taken, parser.tally.dropped) == (0, 0, {"no_template": 1})
