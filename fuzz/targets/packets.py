"""Link, IP, tunnel and transport headers.

An input is a link type, the bytes cut off, and one frame.
"""

import struct

import numpy as np

from fuzz.sanitizer import exact_buffer
from streampipe.component import Context, Tally, Wanted
from streampipe.packets import _headers
from streampipe.packets.decoder import TUNNELLED, PacketDecoder
from streampipe.packets.frames import Frames
from streampipe.packets.payloads import PAYLOADS
from streampipe.packets.tunnels import KINDS, VXLAN_PORTS, carriers
from tests.encapsulations import LINKS, TUNNELS, ethernet, nflog

SHORT_RUN = 2000
EVERY_COLUMN = Wanted(frozenset(TUNNELLED.kinds), everything=True)

_PREFIX = struct.Struct("<HB")
_CONTEXT = Context(wanted=EVERY_COLUMN)
_DECODERS = PacketDecoder(_CONTEXT), PacketDecoder(_CONTEXT, KINDS)
_CARRIERS, _FOUND = carriers(KINDS, VXLAN_PORTS), np.empty(1, np.uint16)
_TRANSPORTS = {
    6: struct.pack(">HHIIHHHH", 40000, 443, 1, 2, 0x6012, 512, 0, 0) + b"\2\4\5\xb4hello",
    17: struct.pack(">HHHH", 40000, 53, 13, 0) + b"hello",
    1: bytes([8, 0, 0, 0, 0, 1, 0, 1]),
    132: bytes(range(12)),
    51: bytes([17, 1]) + bytes(10) + bytes(range(8)),
}


def frames() -> list[tuple[int, bytes]]:
    packets = [_ipv4(*each) for each in _TRANSPORTS.items()]
    packets += [_ipv6(*each) for each in _TRANSPORTS.items()]
    packets.append(_ipv4(17, _TRANSPORTS[17], words=5))
    extensions = b"".join(bytes([following]) + bytes(7) for following in (43, 44, 60, 6))
    packets.append(_ipv6(0, extensions + _TRANSPORTS[6]))
    wrappers = [*LINKS.values(), *((1, wrap) for _, wrap, _ in TUNNELS.values())]
    wrappers.append((239, lambda packet: nflog(packet, ">", 7)))
    plain = [(1, ethernet(packet)) for packet in packets]
    return plain + [(link, wrap(packets[0])) for link, wrap in wrappers]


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
        for name in PAYLOADS:
            payload = batch[name].values[0]
            assert payload is None or payload in frame
        in_tunnel = "outer_src" in batch and batch["outer_src"].missing is None  # of fragments
        assert in_tunnel or batch["payload_length"].values[0] <= len(frame) + cut
    for size in range(cut % 5, min(len(frame), 200), 5):  # where a header ends, a read can overrun
        where.captured[0] = size
        _headers.decode(exact_buffer(frame[:size]), *where[:3], where.link, _FOUND, {}, _CARRIERS)


def _ipv4(proto: int, body: bytes, words: int = 6) -> bytes:
    header = struct.pack(">BBHHHBBH", 0x40 | words, 0, 4 * words + len(body), 0, 0, 64, proto, 0)
    return header + bytes(range(4 * words - 12)) + body


def _ipv6(proto: int, body: bytes) -> bytes:
    return struct.pack(">IHBB", 6 << 28, len(body), proto, 64) + bytes(range(32)) + body
