"""The classic pcap file: a header, then records (draft-ietf-opsawg-pcap)."""

import struct
from dataclasses import dataclass

from streampipe.errors import InputError
from streampipe.packets.capture import _walk
from streampipe.packets.frames import Frames

# Eight times the largest snap length of tcpdump, and above any segment that BIG TCP makes.
MAX_CAPTURED = 2 << 20

_FILE_HEADER_SIZE = 24
# magic -> nanoseconds a tick, and the size of a record's header
_VARIANTS = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
PCAP_MAGICS = {struct.pack(order + "I", magic) for magic in _VARIANTS for order in "<>"}


@dataclass
class PcapFraming:
    """Finds the packets in a pcap file's bytes."""

    order: str = ""  # empty until the header is read
    nanoseconds_a_tick: int = 0
    header_size: int = 0
    link: int = 0

    def walk(self, data: memoryview, frames: Frames) -> tuple[int, int]:
        """Fill `frames` from the start of `data`; return the packets found and the bytes taken."""
        if not self.order:
            return 0, self._read_file_header(data)
        count, taken = _walk.walk_pcap(
            data,
            self.order == ">",
            self.header_size,
            self.nanoseconds_a_tick,
            MAX_CAPTURED,
            *frames[:4],
        )
        frames.link[:count] = self.link
        if not taken and len(data) >= self.header_size:
            (captured,) = struct.unpack_from(self.order + "I", data, 8)
            if captured > MAX_CAPTURED:
                raise InputError(
                    f"a record claims {captured:,} bytes, and the limit is {MAX_CAPTURED:,}"
                )
        return count, taken

    def _read_file_header(self, data: memoryview) -> int:
        if len(data) < _FILE_HEADER_SIZE:
            return 0
        self.order = ">" if data[0] == 0xA1 else "<"
        magic, major, minor, link = struct.unpack_from(self.order + "IHH12xI", data)
        if major != 2:
            raise InputError(f"the header gives pcap version {major}.{minor}, not 2")
        self.nanoseconds_a_tick, self.header_size = _VARIANTS[magic]
        self.link = link & 0xFFFF  # the upper bits describe the frame check sequence
        return _FILE_HEADER_SIZE
