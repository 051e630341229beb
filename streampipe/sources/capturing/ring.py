"""A packet socket with a TPACKET_V3 ring: the kernel fills blocks, and we hand them back."""

import ctypes
import fcntl
import mmap
import os
import select
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager

from streampipe.packets.frames import Frames
from streampipe.sources.capturing import _ring

_SOL_PACKET = 263
_ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _RESERVE = 1, 5, 6, 10, 12
_GET_FLAGS, _UP = 0x8913, 1
_TPACKET_V3, _PROMISCUOUS, _EVERY_PROTOCOL = 2, 1, 3

# The kernel hands over a block after some milliseconds, however little it holds. On a quiet link
# the ring therefore lasts for its blocks times that long: over 10 s at 64 MiB, with either layout.
_SMALL_BLOCKS = 1 << 17, 25
_LARGE_BLOCKS = 1 << 19, 80  # segmentation offload can make a packet 256 KiB
# After taking less than a large block, the reader lets packets gather for this long per byte of
# the ring, up to a limit. Waking for each small block would cost more than decoding it.
_GATHER_SECONDS_A_BYTE, _LONGEST_GATHER_SECONDS = 0.02 / (64 << 20), 0.02
# A backlog is taken in batches of about this many packets, which stay in cache.
_BATCH = 1 << 15


class Ring:
    """Takes no packet until `bind`. A `cooked` one sees packets without their link headers."""

    def __init__(self, size: int, snap_length: int, cooked: bool) -> None:
        self.socket = socket.socket(
            socket.AF_PACKET, socket.SOCK_DGRAM if cooked else socket.SOCK_RAW, 0
        )
        self.waiting = 0
        """Packets that were in the ring at the last `take_drops`, less those taken since."""
        self._snap_length, self._cooked = snap_length, cooked
        is_small = snap_length <= _SMALL_BLOCKS[0] // 8
        self._block_bytes, milliseconds = _SMALL_BLOCKS if is_small else _LARGE_BLOCKS
        self._blocks = size // self._block_bytes
        self._gather_seconds = min(size * _GATHER_SECONDS_A_BYTE, _LONGEST_GATHER_SECONDS)
        self._gathers = False
        self._next = 0
        try:
            self.socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
            self.socket.setsockopt(_SOL_PACKET, _RESERVE, _ring.HEADROOM)
            layout = (self._block_bytes, self._blocks) * 2  # the sizes of frames mean nothing in V3
            request = struct.pack("7I", *layout, milliseconds, 0, 0)
            self.socket.setsockopt(_SOL_PACKET, _RX_RING, request)
            self._mapping = mmap.mmap(self.socket.fileno(), self._blocks * self._block_bytes)
        except OSError:
            self.socket.close()
            raise
        self.data = memoryview(self._mapping)
        self._poll = select.poll()
        self._poll.register(self.socket, select.POLLIN)

    def bind(self, interface: str, promiscuous: bool) -> None:
        """An empty name means every interface. Promiscuous mode ends with the socket."""
        if promiscuous and interface:
            request = struct.pack("iHH8x", socket.if_nametoindex(interface), _PROMISCUOUS, 0)
            self.socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, request)
        if interface:
            self.socket.bind((interface, _EVERY_PROTOCOL))
        else:
            _bind_to_all(self.socket)

    def wait(self, seconds: float) -> bool:
        """Wait for a block. Returns False if the interface has just gone down."""
        if self._gathers:
            time.sleep(self._gather_seconds)
        failed = any(events & select.POLLERR for _, events in self._poll.poll(seconds * 1000))
        return not (failed and self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def is_up(self, interface: str) -> bool:
        try:
            answer = fcntl.ioctl(self.socket, _GET_FLAGS, struct.pack("16s24x", interface.encode()))
        except OSError:  # it has been deleted
            return False
        return bool(struct.unpack_from("16xH", answer)[0] & _UP)

    @contextmanager
    def taken(self) -> Iterator[Frames]:
        """The packets that are ready, if any. They lie in `data` until the block ends."""
        counts: dict[int, int] = {}  # by the start of the block
        total = 0
        while total < _BATCH and len(counts) < self._blocks:
            start = self._next * self._block_bytes
            if (count := _ring.packets_in(self.data, start)) is None:
                break
            counts[start] = count
            total += count
            self._next = (self._next + 1) % self._blocks
        self._gathers = 0 < len(counts) * self._block_bytes < _LARGE_BLOCKS[0]
        frames, done = Frames.empty(total), 0
        for start, count in counts.items():
            part = (array[done : done + count] for array in frames)
            _ring.walk(self.data, start, self._block_bytes, self._cooked, self._snap_length, *part)
            done += count
        yield frames
        self.waiting -= total
        for start in counts:
            _ring.release(self.data, start)

    def take_drops(self) -> int:
        """The packets that passed the filter and found the ring full, since the last call."""
        passed, dropped, _ = struct.unpack(
            "3I", self.socket.getsockopt(_SOL_PACKET, _STATISTICS, 12)
        )
        self.waiting += passed - dropped
        return int(dropped)

    def close(self) -> None:
        self.socket.close()
        self.data.release()
        self._mapping.close()


def _bind_to_all(capture: socket.socket) -> None:
    """`socket.bind` can only name one interface, and all of them are index 0."""
    address = struct.pack("HHi12x", socket.AF_PACKET, socket.htons(_EVERY_PROTOCOL), 0)
    if ctypes.CDLL(None, use_errno=True).bind(capture.fileno(), address, len(address)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
