import socket
import struct

import pytest

from streampipe.component import Context
from streampipe.component.validation import validate
from streampipe.errors import OptionError
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.options import PacketSpec
from streampipe.sources import pcap
from tests.conversations import needs, picked, tshark
from tests.support import T0, collect, pcap_bytes, udp_frame

INNER = udp_frame("10.1.1.1", "10.2.2.2", 1234, 80, b"hello")


def ip(proto, body):
    header = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(body), 0, 0, 64, proto, 0)
    ends = socket.inet_aton("192.0.2.8") + socket.inet_aton("192.0.2.9")
    return bytes(12) + b"\x08\x00" + header + ends + body


def gre(flags, kind, rest):
    return ip(47, struct.pack(">HH", flags, kind) + rest)


def vxlan(frame, port=4789):
    return udp_frame(
        "192.0.2.8", "192.0.2.9", 999, port, struct.pack(">II", 8 << 24, 77 << 8) + frame
    )


def rows_of(capture, **given):
    context, rows, data = Context(), [], memoryview(capture)
    parser = CaptureParser(context, "capture", validate(PacketSpec, given).new_decoder(context))
    while len(data):
        batch, taken = parser.parse(data, True)
        rows, data = rows + batch.to_dicts(), data[taken:]
    return rows


TUNNELS = {
    "vxlan": ("vxlan", vxlan(INNER), 77),
    "ipip": ("ipip", ip(4, INNER[14:]), None),
    "gre": ("gre", gre(0, 0x0800, INNER[14:]), None),
    "gre with every field": ("gre", gre(0xB000, 0x6558, struct.pack(">3I", 0, 5, 1) + INNER), 5),
    "erspan 1": ("gre", gre(0, 0x88BE, INNER), None),
    "erspan 2": ("gre", gre(0x1000, 0x88BE, struct.pack(">IHHI", 1, 0x1000, 9, 0) + INNER), 9),
    "erspan 3": ("gre", gre(0x1000, 0x22EB, struct.pack(">IHHQ", 1, 0x2000, 9, 0) + INNER), 9),
    "erspan 3 of IP": (
        "gre",
        gre(0, 0x22EB, struct.pack(">HHQ", 0x2000, 9, 0x800) + INNER[14:]),
        9,
    ),
    "nested": (["ipip", "vxlan"], ip(4, vxlan(INNER)[14:]), 77),
}


@pytest.mark.parametrize(("kinds", "frame", "number"), TUNNELS.values(), ids=TUNNELS)
def test_the_inner_packet_gives_the_columns(kinds, frame, number):
    capture = pcap_bytes([(T0, frame), (T0, INNER)])
    names = "src", "dst_port", "length", "outer_src", "outer_dst", "tunnel_id"
    for chosen in (kinds, True):
        assert picked(rows_of(capture, tunnels=chosen), *names) == [
            ("10.1.1.1", 80, len(frame), "192.0.2.8", "192.0.2.9", number),
            ("10.1.1.1", 80, len(INNER), None, None, None),
        ]
    assert rows_of(capture)[0]["src"] == "192.0.2.8"
    assert rows_of(capture, tunnels="vxlan" if kinds == "gre" else "gre")[0]["src"] == "192.0.2.8"


@pytest.mark.parametrize("frame", [frame for _, frame, _ in TUNNELS.values()], ids=TUNNELS)
def test_a_tunnel_cut_anywhere_shows_the_headers_that_fit(frame):
    cuts = [(T0, frame[:size], len(frame)) for size in range(len(frame) + 1)]
    sources = [row["src"] for row in rows_of(pcap_bytes(cuts), tunnels=True)]
    inner_end = len(frame) - len(INNER) + 34
    assert sources == [None] * 34 + ["192.0.2.8"] * (inner_end - 34) + ["10.1.1.1"] * 14


def test_nesting_stops_at_four():
    frame = INNER
    for _ in range(5):
        frame = ip(4, frame[14:])
    assert picked(rows_of(pcap_bytes([(T0, frame)]), tunnels=True), "proto") == [(4,)]


def test_an_unknown_kind_is_refused():
    with pytest.raises(OptionError, match='Did you mean "vxlan"'):
        validate(PacketSpec, {"tunnels": ["vxlna"]})


@needs("tshark")
@pytest.mark.parametrize(
    ("name", "inner"), [("tcpdump_vxlan.pcap", "ip.src"), ("nfstream_6in4tunnel.pcap", "ipv6.src")]
)
def test_inner_addresses_agree_with_tshark(shared, name, inner):
    path = shared / "captures" / name
    theirs = []
    for protocols, sources in tshark(path, "frame", "frame.protocols", inner):
        theirs.append(sources.split(",")[inner == "ip.src" and "arp" not in protocols])
    assert [row["src"] for row in rows_of(path.read_bytes(), tunnels=True)] == theirs


async def test_the_pcap_source_takes_the_option(tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap_bytes([(T0, vxlan(INNER))]))
    (row,) = await collect(pcap(tmp_path / "a.pcap", tunnels="vxlan"))
    assert (row["src"], row["outer_src"], row["tunnel_id"]) == ("10.1.1.1", "192.0.2.8", 77)
