"""The pcapng file: sections, each with its byte order and interfaces (draft-ietf-opsawg-pcapng)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streampipe.batch.times import SECOND
from streampipe.errors import InputError
from streampipe.packets.capture import _walk
from streampipe.packets.frames import Frames

PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
MAX_BLOCK = 16 << 20
MAX_INTERFACES = 4096

_INTERFACE_BLOCK = 1
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_END_OF_OPTIONS, _TIME_RESOLUTION, _TIME_OFFSET = 0, 9, 14


@dataclass
class PcapngFraming:
    """Finds the packets in a pcapng file's bytes."""

    order: str = "<"
    interfaces: list[list[int]] = field(default_factory=list)
    """Rows of link type, snap length, ticks a second, offset in seconds, and ns a tick or 0."""

    def walk(self, data: memoryview, frames: Frames) -> tuple[int, int]:
        """Fill `frames` from the start of `data`; return the packets found and the bytes taken."""
        interfaces = np.array(self.interfaces, np.int64).reshape(-1, 5)
        count, taken = _walk.walk_pcapng(data, self.order == ">", interfaces, *frames)
        return (count, taken) if taken else (0, self._read_other_block(data))

    def _read_other_block(self, data: memoryview) -> int:
        """Take a section or interface block, or say why the walk could not take a packet's."""
        if len(data) < 12:
            return 0
        starts_section = data[:4] == PCAPNG_MAGIC
        order = _BYTE_ORDERS.get(bytes(data[8:12])) if starts_section else self.order
        if order is None:
            raise InputError("a section header has no byte-order mark")
        kind, size = struct.unpack_from(order + "II", data)
        if not 12 <= size <= MAX_BLOCK or size % 4:
            raise InputError(
                f"a block claims {size:,} bytes, not a multiple of 4 from 12 to {MAX_BLOCK:,}"
            )
        if len(data) < size:
            return 0
        if data[size - 4 : size] != data[4:8]:
            raise InputError("the lengths at the two ends of a block differ")
        body = data[8 : size - 4]
        if starts_section and len(body) >= 16:
            major, minor = struct.unpack_from(order + "HH", body, 4)
            if major != 1:
                raise InputError(f"a section gives pcapng version {major}.{minor}, not 1")
            self.order, self.interfaces = order, []
        elif kind == _INTERFACE_BLOCK and len(body) >= 8:
            self._add_interface(body)
        else:
            raise InputError(f"a block of {size} bytes is too short for its type")
        return int(size)

    def _add_interface(self, body: memoryview) -> None:
        if len(self.interfaces) == MAX_INTERFACES:
            raise InputError(f"a section has more than {MAX_INTERFACES} interfaces")
        link, snap_length = struct.unpack_from(self.order + "H2xI", body)
        ticks, offset = 1_000_000, 0
        for code, value in self._options(body[8:]):
            if code == _TIME_RESOLUTION and len(value) == 1:
                ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TIME_OFFSET and len(value) == 8:
                (offset,) = struct.unpack(self.order + "q", value)
        if ticks >= 2**64:
            raise InputError("an interface has a time resolution too fine to count one second")
        whole = 0 if SECOND % ticks else SECOND // ticks
        signed_ticks = ticks - 2**64 if ticks >= 2**63 else ticks  # the walk reads it unsigned
        self.interfaces.append([link, snap_length, signed_ticks, offset, whole])

    def _options(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data) >= 4:
            code, size = struct.unpack_from(self.order + "HH", data)
            if code == _END_OF_OPTIONS:
                return
            yield code, data[4 : 4 + size]
            data = data[4 + (size + 3) // 4 * 4 :]
