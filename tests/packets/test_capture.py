"""Hand-made captures, each fed whole and in every small split."""

import socket
import struct

import numpy as np
import pytest

from streampipe import InputError
from streampipe.component import Context, Wanted
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.decoder import PACKETS
from tests.support import T0, pcap_bytes, pcap_header, udp_frame

FRAME = udp_frame()
IPV4 = FRAME[14:]
MACS = bytes(12)


def feed(data, step, wanted=()):
    parser = CaptureParser(Context(wanted=Wanted(frozenset(wanted), everything=True)), "a.pcap")
    rows, pending = [], b""
    for start in range(0, len(data) + 1, step):
        pending += data[start : start + step]
        while True:
            batch, taken = parser.parse(memoryview(pending), start + step > len(data))
            rows += batch.to_dicts()
            pending = pending[taken:]
            if not taken:
                break
    return rows, parser.tally


def parse(data, wanted=()):
    whole = feed(data, len(data) + 1, wanted)
    for step in (1, 7, 64):
        assert feed(data, step, wanted) == whole
    return whole


def decoded(frame, link=1, length=None, wanted=()):
    (row,), tally = parse(pcap_bytes([(T0, frame, length)], link), wanted)
    return row | dict(tally.noted)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(resolution=None, offset=None, link=1, order="<"):
    options = b"" if resolution is None else struct.pack(order + "HHB3x", 9, 1, resolution)
    options += b"" if offset is None else struct.pack(order + "HHq", 14, 8, offset)
    return block(1, struct.pack(order + "HHI", link, 0, 0) + options, order)


def packet(number, ticks, frame=FRAME, order="<", captured=None):
    sizes = (captured or len(frame), len(frame))
    return block(6, struct.pack(order + "5I", number, *divmod(ticks, 2**32), *sizes) + frame, order)


def ipv6(next_header, rest):
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{n}") for n in (1, 2))
    return struct.pack(">IHBB", 6 << 28, len(rest), next_header, 9) + addresses + rest


@pytest.mark.parametrize("order", "<>")
def test_a_nanosecond_time_is_kept(order):
    (row,), _ = parse(pcap_bytes([(T0 + 444223380, FRAME)], order=order))
    assert row == {
        "ts": "2026-01-05T10:00:00.444223380Z",
        "length": 42,
        "captured": 42,
        "vlan": None,
        "ip_version": 4,
        "src": "10.0.0.1",
        "dst": "192.0.2.1",
        "proto": 17,
        "ttl": 64,
        "src_port": 40000,
        "dst_port": 53,
        "tcp_flags": None,
    }


def test_each_interface_and_section_has_its_own_resolution_and_byte_order():
    first = section() + interface() + interface(9) + interface(0x80 | 10, offset=60)
    first += packet(0, 1_500_000) + block(0xBAD, b"custom") + packet(1, 1_500_000) + packet(2, 512)
    second = section(">") + interface(12, link=101, order=">") + packet(0, 10**12 + 7000, IPV4, ">")
    rows, _ = parse(first + second)
    assert [row["ts"][14:] for row in rows] == [
        "00:01.500Z",
        "00:00.001500Z",
        "01:00.500Z",
        "00:01.000000007Z",
    ]
    assert {row["dst_port"] for row in rows} == {53}


def test_a_simple_packet_block_has_no_time():
    (row,), _ = parse(section() + interface() + block(3, struct.pack("<I", 42) + FRAME))
    assert (row["ts"], row["captured"], row["dst_port"]) == (None, 42, 53)


@pytest.mark.parametrize(
    ("link", "header"),
    [
        (1, MACS + b"\x81\x00\x00\x07\x08\x00"),
        (1, MACS + b"\x88\xa8\x00\x07\x81\x00\x00\x09\x08\x00"),
        (1, MACS + b"\x88\x47\x00\x01\x00\x40\x00\x02\x01\x40"),
        (1, MACS + b"\x88\x64\x11\x00\x00\x01\x00\x1e\x00\x21"),
        (1, MACS + b"\x00\x24\xaa\xaa\x03\x00\x00\x00\x08\x00"),
        (113, bytes(14) + b"\x08\x00"),
        (276, b"\x08\x00" + bytes(18)),
        (101, b""),
        (0, b"\x02\0\0\0"),
        (108, b"\0\0\0\x02"),
        (9, b"\xff\x03\x00\x21"),
    ],
)
def test_links(link, header):
    row = decoded(header + IPV4, link)
    assert (row["src"], row["dst_port"]) == ("10.0.0.1", 53)
    assert row["vlan"] == (7 if b"\x00\x07" in header else None)


def test_ipv6_extension_headers_and_fragments():
    udp = IPV4[20:]
    first = decoded(ipv6(0, bytes([44, 0]) + bytes(6) + bytes([17, 0, 0, 1]) + bytes(4) + udp), 101)
    assert (first["src"], first["proto"], first["ttl"], first["dst_port"]) == (
        "2001:db8::1",
        17,
        9,
        53,
    )
    later = decoded(ipv6(44, bytes([17, 0, 0, 8]) + bytes(4) + udp), 101)
    assert (later["proto"], later["dst_port"]) == (17, None)


def test_a_later_ipv4_fragment_has_no_ports():
    row = decoded(IPV4[:6] + b"\x00\x01" + IPV4[8:], 101)
    assert (row["proto"], row["src_port"]) == (17, None)


def test_a_snap_length_leaves_the_wire_length_and_the_headers_that_fit():
    frame = udp_frame(payload=bytes(1000))
    for size in range(len(FRAME) + 1):
        row = decoded(frame[:size], length=len(frame))
        assert (row["length"], row["captured"]) == (1042, size)
        assert (row["src"] is not None, row["dst_port"] is not None) == (size >= 34, size >= 38)
        assert "damaged" not in row


def test_the_payload_leaves_out_padding():
    row = decoded(udp_frame(payload=b"hi") + bytes(16), wanted=["payload", "payload_length"])
    assert (row["payload"], row["payload_length"]) == (b"hi".hex(), 2)


@pytest.mark.parametrize("frame", [MACS, FRAME[:20], MACS + b"\x08\x00\x41" + IPV4[1:], FRAME[:36]])
def test_a_damaged_packet_is_counted_and_is_still_a_row(frame):
    rows, tally = parse(pcap_bytes([(T0, frame), (T0, FRAME)]))
    assert [row["dst_port"] for row in rows] == [None, 53]
    assert tally.noted == {"damaged": 1}


def test_a_damaged_block_is_counted():
    rows, tally = parse(
        section() + interface() + packet(5, 1) + packet(0, 1, captured=999) + packet(0, 1)
    )
    assert [row["dst_port"] for row in rows] == [None, None, 53]
    assert tally.noted == {"damaged": 2}


def test_an_unknown_link_type_gets_one_warning(caplog):
    rows, _ = feed(pcap_bytes([(T0, FRAME)] * 3, link=220), 64)
    assert [(row["length"], row["src"]) for row in rows] == [(42, None)] * 3
    assert len(caplog.messages) == 1
    assert "link type 220 (USB)" in caplog.text


def test_a_file_that_ends_inside_a_record_header(caplog):
    whole = pcap_bytes([(T0, FRAME)] * 2)
    rows, tally = feed(whole + bytes(12), 1000)
    assert (len(rows), tally.dropped) == (2, {"truncated": 1})
    assert len(caplog.messages) == 1
    assert f"offset {len(whole)}" in caplog.text


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"", "it is empty"),
        (b"hello, world\n" * 5, "not a pcap or pcapng capture"),
        (pcap_header()[:10], "ends inside its header"),
        (pcap_header() + struct.pack("<4I", 0, 0, 2**31, 60), "at byte 24: a record claims"),
        (section() + struct.pack("<3I", 6, 2**31, 0), "at byte 28: a block claims"),
        (section() + packet(0, 1)[:-4] + bytes(4), "two ends of a block differ"),
        (section() + block(6, bytes(8)), "too short"),
        (section() + interface(100), "resolution"),
    ],
)
def test_what_is_no_capture_is_refused(data, problem):
    with pytest.raises(InputError, match=f"a.pcap.*{problem}"):
        feed(data, 1000)


def test_the_short_cut_for_plain_packets_agrees_with_the_general_path():
    random, wanted = np.random.default_rng(0), PACKETS.on_demand - {"frame"}
    plain, tagged = [], []
    for _ in range(3000):
        frame = bytearray(udp_frame(payload=random.bytes(random.integers(0, 80))))
        for place, choices in ((17, [0, 27, 28, 39, 60, 255]), (21, [1]), (23, [1, 6, 6, 6])):
            frame[place] = random.choice(choices) if random.random() < 0.4 else frame[place]
        cut = bytes(frame[: random.integers(50, 130)])
        plain.append((T0, cut, len(frame)))
        tagged.append((T0, cut[:12] + b"\x81\x00\x00\x07" + cut[12:], len(frame) + 4))
    (short, short_tally), (general, tally) = (
        feed(pcap_bytes(p), 10**6, wanted) for p in (plain, tagged)
    )
    ignored = dict.fromkeys(["vlan", "length", "captured"])
    assert [row | ignored for row in short] == [row | ignored for row in general]
    assert short_tally == tally
