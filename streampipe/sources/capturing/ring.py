"""A packet socket with a TPACKET_V3 ring: the kernel fills blocks, and we hand them back."""

import ctypes
import mmap
import os
import select
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from streampipe.packets.frames import Frames
from streampipe.sources.capturing import _ring

_SOL_PACKET = 263
_ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _RESERVE = 1, 5, 6, 10, 12
_TPACKET_V3, _PROMISCUOUS, _EVERY_PROTOCOL = 2, 1, 3

# Room for the longest packet, which segmentation offload can make 256 KiB.
_BLOCK_BYTES = 1 << 19
# The kernel hands over a block that is not full after this long.
BLOCK_MILLISECONDS = 25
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
        self._blocks = size // _BLOCK_BYTES
        self._next = 0
        try:
            self.socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
            self.socket.setsockopt(_SOL_PACKET, _RESERVE, _ring.HEADROOM)
            layout = (_BLOCK_BYTES, self._blocks) * 2  # the sizes of frames mean nothing in V3
            request = struct.pack("7I", *layout, BLOCK_MILLISECONDS, 0, 0)
            self.socket.setsockopt(_SOL_PACKET, _RX_RING, request)
            self._mapping = mmap.mmap(self.socket.fileno(), self._blocks * _BLOCK_BYTES)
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
        failed = any(events & select.POLLERR for _, events in self._poll.poll(seconds * 1000))
        return not (failed and self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    @contextmanager
    def taken(self) -> Iterator[Frames]:
        """The packets that are ready, if any. They lie in `data` until the block ends."""
        counts: dict[int, int] = {}  # by the start of the block
        total = 0
        while total < _BATCH and len(counts) < self._blocks:
            start = self._next * _BLOCK_BYTES
            if (count := _ring.packets_in(self.data, start)) is None:
                break
            counts[start] = count
            total += count
            self._next = (self._next + 1) % self._blocks
        frames, done = Frames.empty(total), 0
        for start, count in counts.items():
            part = (array[done : done + count] for array in frames)
            _ring.walk(self.data, start, _BLOCK_BYTES, self._cooked, self._snap_length, *part)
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
