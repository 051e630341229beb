import socket

import pytest

from streampipe.batch.times import time_text
from tests.conversations import at, needs, picked, tshark, udp
from tests.flow_export import (
    EXPORTED,
    a_set,
    datagram,
    flow_sample,
    flows,
    gateway,
    new_parser,
    options,
    read,
    sflow,
    template,
)
from tests.support import pcap_bytes, udp_frame

ENDS = {8: "10.0.0.1", 12: "10.0.0.2"}
FRAME = udp_frame("10.1.1.1", "10.2.2.2", 5, 6, bytes(72))
BOTH_WAYS = ENDS | {2: 10, 1: 600, 24: 700, 23: 900_000}


def rows_of(*sets, version=10, **chosen):
    return read(new_parser(**chosen), datagram(version, *sets))


@pytest.mark.parametrize(
    ("version", "record", "size"),
    [
        (10, {312: 114, 315: FRAME[:42]}, 114),
        (10, {315: FRAME[:42]}, 100),
        (10, {313: FRAME[14:42]}, 100),
        (10, {315: FRAME[:42], 408: 1, 409: 0, 1: 77}, 77),
        (9, {103: 114, 104: FRAME[:64]}, 114),
    ],
)
def test_a_packet_sample_is_a_row(version, record, size):
    rows = rows_of(flows(record | {34: 10}, version=version), version=version)
    names = "src", "dst", "proto", "dst_port", "packets", "bytes"
    assert picked(rows, *names) == [("10.1.1.1", "10.2.2.2", 17, 6, 10, 10 * size)]


def test_samples_of_variable_length_wait_for_their_template():
    parser, size = new_parser(), len(FRAME)
    read(parser, datagram(10, a_set(256, bytes([size]), FRAME, b"\xff", size.to_bytes(2), FRAME)))
    rows = read(parser, datagram(10, template(10, 256, [(315, 0xFFFF)])))
    assert picked(rows, "src", "bytes") == [("10.1.1.1", 100)] * 2


@pytest.mark.parametrize("unreadable", [{409: 2}, {408: 9}, {315: FRAME[:9]}])
def test_a_sample_that_cannot_be_decoded_keeps_its_size(unreadable):
    parser = new_parser()
    rows = read(parser, datagram(10, flows({312: 114, 315: FRAME} | unreadable)))
    assert picked(rows, "src", "packets", "bytes") == [(None, 1, 114)]
    assert parser.tally.noted == {"sample_without_ip": 1}


@pytest.mark.parametrize("chosen", [True, "192.0.2.7", ["10.0.0.0/8", "192.0.2.0/24"]])
def test_out_counts_as_the_reverse_direction(chosen, caplog):
    rows = rows_of(flows(BOTH_WAYS), out_is_reverse=chosen)
    assert picked(rows, "src", "packets", "bytes") == [
        ("10.0.0.1", 10, 600),
        ("10.0.0.2", 700, 900_000),
    ]
    assert not caplog.messages


def test_out_counts_are_otherwise_the_same_flow(caplog):
    repeated, only_out = BOTH_WAYS | {24: 10, 23: 600}, BOTH_WAYS | {2: 0, 1: 0}
    rows = rows_of(flows(repeated, only_out), flows({23: 5, 24: 1}, number=257))
    assert picked(rows, "packets", "bytes") == [(10, 600), (700, 900_000), (1, 5)]
    assert not caplog.messages
    assert picked(rows_of(flows(BOTH_WAYS), out_is_reverse="10.9.9.9"), "bytes") == [(600,)]
    assert "set out_is_reverse" in caplog.text


def test_of_repeated_elements_the_first_is_read():
    outer, inner = [(8, "10.0.0.1"), (7, 1), (1, 150)], [(8, "172.16.0.1"), (7, 2), (1, 100)]
    assert picked(rows_of(flows(outer + inner)), "src", "src_port", "bytes") == [
        ("10.0.0.1", 1, 150)
    ]
    address = socket.inet_pton(socket.AF_INET6, "2001:db8::1")
    assert picked(rows_of(flows({8: 0, 27: address})), "src") == [("2001:db8::1",)]


def test_physical_interfaces_stand_in_for_logical_ones():
    physical = ENDS | {252: 3, 253: 4}
    rows = rows_of(flows(physical), flows(physical | {10: 1, 14: 2}))
    assert picked(rows, "in_interface", "out_interface") == [(3, 4), (1, 2)]


NTP = (EXPORTED - 2 + 2_208_988_800 << 32).to_bytes(8)


@pytest.mark.parametrize(
    "observed",
    [{322: EXPORTED - 2}, {323: (EXPORTED * 1000 - 2000).to_bytes(8)}, {324: NTP}, {325: NTP}],
)
def test_the_time_of_an_observation(observed):
    rows = rows_of(flows(ENDS | observed), flows(ENDS | observed | {150: EXPORTED - 5}))
    then, before = time_text(at(-2)), time_text(at(-5))
    assert picked(rows, "start", "end", "duration") == [(then, then, None), (before, then, 3)]


@pytest.mark.parametrize(("path", "last"), [([[1, 2], [3, 4]], 4), ([[1], []], 1), ([], 64499)])
def test_as_numbers_from_sflow(path, last):
    rows = read(new_parser(), sflow(flow_sample(gateway(*path))))
    assert picked(rows, "src_as", "dst_as", "next_hop") == [(64500, last, "10.0.0.254")]


@needs("tshark")
def test_tshark_reads_the_same_route_and_sample(tmp_path):
    payloads = {
        6343: sflow(flow_sample(gateway([7, 8]))),
        2055: datagram(10, flows({312: 114, 315: FRAME})),
    }
    path = tmp_path / "export.pcap"
    path.write_bytes(
        pcap_bytes([udp(0, data, server_port=port) for port, data in payloads.items()])
    )
    route, sample = read(new_parser(), *payloads.values())
    assert tshark(path, "sflow", "sflow_245.srcAS", "sflow_245.dstAS") == [
        [str(route["src_as"]), f"7,{route['dst_as']}"]
    ]
    assert tshark(path, "cflow", "cflow.data_link_frame_size", "ip.src") == [
        [str(sample["bytes"]), f"10.0.0.1,{sample['src']}"]
    ]


def test_what_gives_no_row_is_counted_with_its_reason():
    parser = new_parser()
    sets = (
        flows({10: 1}, {10: 2}),
        options({10: 1, 82: b"eth0"}),
        a_set(9, b"abcd"),
        template(10, 257, [(1, 8)]) + a_set(257, b"short"),
    )
    assert read(parser, datagram(10, *sets)) == []
    assert parser.tally.dropped == {"not_a_flow": 2, "reserved_set": 1, "cut_record": 1}
    assert parser.tally.noted == {"options_records": 1}
