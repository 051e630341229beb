"""The bytes of a file or a pipe, decompressed if their content says so."""

from __future__ import annotations

import io
import os
import re
import select
import sys
import time
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

from streampipe.errors import InputError
from streampipe.sources.files.paths import STDIN, is_pipe

# How long a pipe may gather bytes into one batch. Longer gives fewer, cheaper batches.
_GATHER_SECONDS = 0.05
# Ctrl-C reaches tcpdump too, and this gives it time to write out its last packets.
_DRAIN_SECONDS = 0.25
_POLL_SECONDS = 0.1
_SNIFFED = 6
# A log's buffer is this large. A capture's is smaller, as its pipeline keeps every core busy.
_SHARED_READ = 6 << 20
# The second form of zstd is a skippable frame, with which pzstd begins.
_COMPRESSIONS = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<zstd>\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18)|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<bzip2>BZh[1-9]1A)"
)
# Pipes that `first_bytes` has looked at, which the next stream on that path takes over.
_looked_at: dict[str, _Raw] = {}


class Stopped(Exception):
    """The source was told to stop while a pipe was still open."""


class ByteStream:
    """Fills buffers from `path`. A pipe raises `Stopped` soon after `stopping` says so."""

    def __init__(self, path: str, stopping: Callable[[], bool] = lambda: False) -> None:
        self.name = "standard input" if path == STDIN else path
        self.is_pipe = is_pipe(path)
        self.cut_short = False
        """Whether compressed data ended before its end marker."""
        self._raw = _looked_at.pop(path) if path in _looked_at else _Raw(path)
        self._raw.stopping = stopping
        self._reader: Any = None

    def __enter__(self) -> ByteStream:
        return self

    def __exit__(self, *_: object) -> None:
        self._raw.close()

    @property
    def raw_bytes_read(self) -> int:
        return self._raw.bytes_read

    def skip(self, count: int) -> None:
        """Step over the first `count` bytes of a file."""
        if self._decompressed() is self._raw:
            self._raw.jump_to(count)
            return
        scratch = memoryview(bytearray(1 << 20))
        while count and (got := self.fill(scratch[:count])):
            count -= got

    def fill(self, buffer: memoryview) -> int:
        """Fill `buffer`, or from a pipe take what comes soon. Returns 0 only at the end."""
        filled = self._read_some(buffer)
        deadline = time.monotonic() + _GATHER_SECONDS
        while 0 < filled < len(buffer) and self._raw.ready_by(deadline):
            try:
                got = self._read_some(buffer[filled:])
            except Stopped:
                break  # the next call raises it again
            if not got:
                break
            filled += got
        return filled

    def _decompressed(self) -> Any:
        if self._reader is None:
            self._reader = _decompressor(self._raw.peek(_SNIFFED), self._raw)
        return self._reader

    def _read_some(self, buffer: memoryview) -> int:
        reader = self._decompressed()
        if isinstance(reader, _Raw):
            return reader.readinto(buffer)
        try:
            return 0 if self.cut_short else int(reader.readinto1(buffer[: 1 << 18]))
        except EOFError:
            self.cut_short = True
            return 0
        except Exception as error:
            damage = isinstance(error, zlib.error) or type(error).__name__.endswith(
                ("LZMAError", "ZstdError")
            )
            if damage or (isinstance(error, OSError) and error.errno is None):
                raise InputError(f"{self.name}: the compressed data is damaged: {error}") from None
            raise


def is_compressed(start: bytes) -> bool:
    return bool(_COMPRESSIONS.match(start))


def first_bytes(path: str) -> bytes:
    """Up to four, after decompression. A later stream on a pipe still gets all of its bytes."""
    if path == STDIN or is_pipe(path):
        return _first_of_pipe(path)
    with ByteStream(path) as stream:
        return _first_of(stream)


@cache
def _first_of_pipe(path: str) -> bytes:
    stream = ByteStream(path)
    raw = _looked_at[path] = stream._raw
    raw.heard = bytearray()
    start = _first_of(stream)
    raw.replay()
    return start


def _first_of(stream: ByteStream) -> bytes:
    start = bytearray(4)
    return bytes(start[: stream.fill(memoryview(start))])


def _decompressor(start: bytes, raw: Any) -> Any:
    found = _COMPRESSIONS.match(start)
    match found and found.lastgroup:
        case "gzip":
            import gzip

            return gzip.GzipFile(fileobj=raw)
        case "zstd":
            if sys.version_info >= (3, 14):
                from compression import zstd
            else:
                from backports import zstd

            return zstd.ZstdFile(raw)
        case "xz":
            import lzma

            return lzma.LZMAFile(raw)
        case "bzip2":
            import bz2

            return bz2.BZ2File(raw)
    return raw


class _Raw(io.RawIOBase):
    """A file descriptor that can be peeked at, and whose waits can be stopped."""

    def __init__(self, path: str) -> None:
        self.bytes_read = 0
        self.stopping: Callable[[], bool] = lambda: False
        self.heard: bytearray | None = None
        """All that has been read, while it is being kept for `replay`."""
        self._give_up_at: float | None = None
        self._peeked = b""
        self._file: io.FileIO | None = None
        if path == STDIN and os.isatty(0):
            raise InputError("standard input is a terminal. Pipe the data in, or give a path.")
        # Without O_NONBLOCK, opening a named pipe would wait for its writer.
        descriptor = os.dup(0) if path == STDIN else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self._file = io.FileIO(descriptor)
        self._poll = select.poll() if is_pipe(path) else None
        if self._poll:
            self._poll.register(descriptor, select.POLLIN)

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        if self._file:
            self._file.close()
        super().close()

    def peek(self, count: int) -> bytes:
        if self._peeked:
            return self._peeked
        start = bytearray(count)
        got = 0
        while got < count and (more := self._read(memoryview(start)[got:])):
            got += more
            if self._poll and b"\n" in start[1:got]:
                break  # one short line of text must not wait for a second
        self._peeked = bytes(start[:got])
        return self._peeked

    def replay(self) -> None:
        self._peeked, self.heard = bytes(self.heard or b""), None

    def jump_to(self, offset: int) -> None:
        assert self._file
        self._peeked, self.bytes_read = b"", self._file.seek(offset)

    def ready_by(self, deadline: float) -> bool:
        if not self._poll:
            return True
        wait = deadline - time.monotonic()
        return wait > 0 and bool(self._peeked or self._poll.poll(wait * 1000))

    def readinto(self, buffer: Any) -> int:
        if not self._peeked:
            return self._read(buffer)
        count = min(len(buffer), len(self._peeked))
        buffer[:count], self._peeked = self._peeked[:count], self._peeked[count:]
        return count

    def _read(self, buffer: memoryview) -> int:
        assert self._file
        while True:
            if self._poll and self.stopping():
                self._give_up_at = self._give_up_at or time.monotonic() + _DRAIN_SECONDS
                if time.monotonic() > self._give_up_at:
                    raise Stopped
            if self._poll and not self._poll.poll(_POLL_SECONDS * 1000):
                continue
            if (count := _read_once(self._file, buffer)) is not None:
                self.bytes_read += count
                if self.heard is not None:
                    self.heard += buffer[:count]
                return count


def _read_once(file: io.FileIO, buffer: memoryview) -> int | None:
    """A pipe has no size, and nor has a file of /proc, which is made anew for each read."""
    if len(buffer) < _SHARED_READ or os.fstat(file.fileno()).st_size < _SHARED_READ:
        return file.readinto(buffer)
    from streampipe.sources.files._reading import read_at

    count = read_at(file.fileno(), file.tell(), buffer)
    file.seek(count, os.SEEK_CUR)
    return count
