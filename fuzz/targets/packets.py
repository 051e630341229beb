"""Link, IP, tunnel and transport headers.

An input is a link type, the bytes cut off, and one frame.
"""

import struct

from fuzz.sanitizer import exact_buffer
from streampipe.component import Context, Tally, Wanted
from streampipe.packets.decoder import PacketDecoder
from streampipe.packets.frames import Frames
from streampipe.packets.tunnels import TUNNELLED, TunnelDecoder

SHORT_RUN = 2000
EVERY_COLUMN = Wanted(frozenset(TUNNELLED.kinds), everything=True)

_PREFIX = struct.Struct("<HB")
_CONTEXT = Context(wanted=EVERY_COLUMN)
_DECODERS = PacketDecoder(_CONTEXT), TunnelDecoder(_CONTEXT, ("vxlan", "gre", "ipip"), [4789])
_TRANSPORTS = {
    6: struct.pack(">HHIIHHHH", 40000, 443, 1, 2, 0x6012, 512, 0, 0) + b"\2\4\5\xb4hello",
    17: struct.pack(">HHHH", 40000, 53, 13, 0) + b"hello",
    1: bytes([8, 0, 0, 0, 0, 1, 0, 1]),
    132: bytes(range(12)),
    51: bytes([17, 1]) + bytes(10) + bytes(range(8)),
}
# protocol, and all that comes before the inner frame
_TUNNELS = [
    (4, ""),
    (17, "03e7 12b5 0040 0000 08000000 00004d00"),
    (47, "b000 6558 00000000 0000004d 00000001"),
    (47, "1000 88be 00000001 10000001 00000000"),
    (47, "1000 22eb 00000001 20000001 00000000 00000001 0000000000000000"),
]
# link type, and all that comes before an IP header
_LINKS = [
    (link, bytes.fromhex(header))
    for link, header in [
        (1, "00" * 12 + "0800"),
        (1, "00" * 12 + "88a8 0005 8100 0007 86dd"),
        (1, "00" * 12 + "8847 00001040 00002140"),
        (1, "00" * 12 + "8864 110000010030 0021"),
        (1, "00" * 12 + "0040 aaaa03000000 0800"),
        (0, "02000000"),
        (9, "ff03 0281 00002140"),
        (50, "21"),
        (101, ""),
        (104, "0f000800"),
        (113, "00" * 14 + "0800"),
        (276, "0800" + "00" * 18),
    ]
]


def frames() -> list[tuple[int, bytes]]:
    packets = [_ipv4(*each) for each in _TRANSPORTS.items()]
    packets += [_ipv6(*each) for each in _TRANSPORTS.items()]
    extensions = b"".join(bytes([following]) + bytes(7) for following in (43, 44, 60, 6))
    packets.append(_ipv6(0, extensions + _TRANSPORTS[6]))
    inner = _LINKS[0][1] + packets[0]
    for proto, tunnel in _TUNNELS:
        body = bytes.fromhex(tunnel) + (inner if tunnel else packets[0])
        packets += [_ipv4(proto, body), _ipv6(proto, body)]
    return [(link, header + packet) for link, header in _LINKS for packet in packets]


def seeds() -> list[bytes]:
    return [_PREFIX.pack(link, 0) + frame for link, frame in frames()]


def read(data: bytes) -> None:
    link, cut = _PREFIX.unpack_from(data.ljust(_PREFIX.size))
    frame = data[_PREFIX.size :]
    where = Frames.empty(1)
    for array, value in zip(where, (0, len(frame), len(frame) + cut, 0, link), strict=True):
        array[0] = value
    for decoder in _DECODERS:
        batch = decoder.decode(exact_buffer(frame), where, Tally())
        payload = batch["payload"].values[0]
        assert payload is None or payload in frame
        assert batch["payload_length"].values[0] <= len(frame) + cut


def _ipv4(proto: int, body: bytes) -> bytes:
    header = struct.pack(">BBHHHBBH", 0x46, 0, 24 + len(body), 0, 0, 64, proto, 0)
    return header + bytes(range(12)) + body


def _ipv6(proto: int, body: bytes) -> bytes:
    return struct.pack(">IHBB", 6 << 28, len(body), proto, 64) + bytes(range(32)) + body
