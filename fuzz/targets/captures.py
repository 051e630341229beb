"""pcap and pcapng files."""

import struct

from fuzz.streams import parse_in_two_parts
from fuzz.targets.packets import EVERY_COLUMN, frames
from streampipe.component import Context
from streampipe.packets.capture.parser import CaptureParser

SHORT_RUN = 1500


def seeds():
    some = [frame for _, frame in frames()[:6:2]]
    for order in "<>":
        for magic, extra in ((0xA1B2C3D4, 0), (0xA1B23C4D, 0), (0xA1B2CD34, 8)):
            yield struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, 1) + b"".join(
                struct.pack(f"{order}IIII{extra}x", 1767607200, 5, len(frame), 1500) + frame
                for frame in some
            )
        for resolution in (6, 9, 12, 0x8A):
            yield _section(order, resolution, some)
    yield _section("<", 6, some) + _section(">", 9, some)


def read(data: bytes) -> None:
    parse_in_two_parts(lambda: CaptureParser(Context(wanted=EVERY_COLUMN), "input"), data)


def _section(order: str, resolution: int, some: list[bytes]) -> bytes:
    def block(kind: int, layout: str, *fields: int, frame: bytes = b"") -> bytes:
        body = struct.pack(order + layout, *fields) + frame + bytes(-len(frame) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    enhanced, simple, obsolete = some
    return b"".join(
        [
            block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1),
            block(1, "H2xI HHB3x HHq 4x", 1, 96, 9, 1, resolution, 14, 8, 3600),
            block(1, "H2xI", 101, 0),
            block(6, "5I", 0, 411_000, 7, len(enhanced), 1500, frame=enhanced),
            block(5, "3I", 0, 0, 0),
            block(3, "I", len(simple), frame=simple),
            block(2, "HH4I", 1, 0, 411_000, 7, len(obsolete), 1500, frame=obsolete),
        ]
    )
