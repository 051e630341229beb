"""One followed file: how far it has been read, and whether it is still the file that was read."""

import os
import time
import zlib
from typing import IO, NamedTuple

from streampipe.batch import Batch
from streampipe.component import State
from streampipe.component.parser import Parser
from streampipe.sources.files.parsing import BUFFER_BYTES

# A file that was truncated and has grown again shows it by its first bytes, or by the last read.
_WITNESS_BYTES = 1024

Identity = tuple[int, int]


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


class Mark(NamedTuple):
    """A place in a file, with checksums of the file's start and of the bytes before the place."""

    offset: int
    head: int
    last: int
    written: int
    """The file's time when it was last read. An older file cannot be a copy of it."""

    def is_in(self, descriptor: int) -> bool:
        return (self.head, self.last) == tuple(
            map(zlib.crc32, _head_and_last_bytes(descriptor, self.offset))
        )

    def shares_start(self, descriptor: int) -> bool:
        return self.head == zlib.crc32(_head_and_last_bytes(descriptor, self.offset)[0])


class Truncated(Exception):
    """What was read from the file is no longer in it."""


class Tail:
    """Reads by offset, so an unfinished line simply stays in the file until it is whole."""

    def __init__(
        self, path: str, file: IO[bytes], identity: Identity, parser: Parser, offset: int = 0
    ) -> None:
        self.path, self.file, self.identity, self.parser = path, file, identity, parser
        self.offset = offset
        self.departed = False
        """Whether it no longer has a name that the source follows."""
        self.last_grew = time.monotonic()
        self.parked_at: tuple[int, int] | None = None
        """While its file is closed to make room for others: the size and time that it had."""
        self.head, self._last = _head_and_last_bytes(file.fileno(), offset)
        self._seen: tuple[int, int, bool] | None = None
        self._written = 0
        self._room = BUFFER_BYTES
        self._saved: State = None

    @property
    def mark(self) -> Mark:
        return Mark(self.offset, zlib.crc32(self.head), zlib.crc32(self._last), self._written)

    @property
    def unread(self) -> int:
        """The bytes that it had beyond `offset` when it was last read."""
        return max(self._seen[0] - self.offset, 0) if self._seen else 0

    def size(self) -> int:
        return self.parked_at[0] if self.parked_at else os.fstat(self.file.fileno()).st_size

    def park_if_idle(self) -> bool:
        status = os.fstat(self.file.fileno())
        size, looked_at_rest, _ = self._seen or (-1, 0, False)
        if idle := size == status.st_size and bool(looked_at_rest or self.offset >= size):
            self.park(status.st_size, status.st_mtime_ns)
        return idle

    def park(self, size: int, written: int) -> None:
        self.parked_at = size, written
        self.file.close()

    def wake(self, path: str) -> None:
        """Whether it is still the file that was read shows at the next `read`."""
        self.file, self.parked_at = open(path, "rb", buffering=0), None  # noqa: SIM115

    def save(self) -> State:
        self._saved = self._saved or [
            self.path,
            self.identity,
            tuple(self.mark),
            self.parser.save(),
        ]
        return self._saved

    def read(self, final: bool) -> Batch | None:
        """The next records, or None until there is more. With `final` no line is left to finish."""
        descriptor = self.file.fileno()
        status = os.fstat(descriptor)
        seen = status.st_size, status.st_ctime_ns, final
        # A file's times are coarse, so one that changed just now may have changed again unseen.
        if seen == self._seen and time.time_ns() - status.st_ctime_ns > 10**8:
            return None
        while True:
            # One read gives the witness and the new bytes, so a truncation cannot come between.
            known, room = len(self._last), min(max(status.st_size - self.offset, 0), self._room)
            data = memoryview(os.pread(descriptor, known + room, self.offset - known))
            if data[:known] != self._last or os.pread(descriptor, len(self.head), 0) != self.head:
                raise Truncated
            data, at_end = data[known:], room < self._room
            batch, taken = self.parser.parse(data, final and at_end) if data else (Batch(), 0)
            if taken or at_end:
                break
            self._room *= 2  # one record is longer than that; the parser limits this
        if not self._seen or seen[0] != self._seen[0]:
            self.last_grew = time.monotonic()
        if not taken:
            self._seen = seen
            return None
        self.head += data[: min(taken, _WITNESS_BYTES - len(self.head))]
        self._last = (self._last + data[max(taken - _WITNESS_BYTES, 0) : taken])[-_WITNESS_BYTES:]
        self.offset, self._written = self.offset + taken, status.st_mtime_ns
        self._seen, self._saved = (status.st_size, 0, final), None
        return batch


def _head_and_last_bytes(descriptor: int, offset: int) -> tuple[bytes, bytes]:
    count = min(offset, _WITNESS_BYTES)
    return os.pread(descriptor, count, 0), os.pread(descriptor, count, offset - count)
