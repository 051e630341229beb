"""A base for sinks that write bytes to a file or to stdout, and resume with no loss or repeat."""

import io
import os
import stat
import sys
import zlib
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

from streampipe.batch import Batch
from streampipe.component import Sink, SinkSpec, State, option
from streampipe.component.options import options
from streampipe.component.sink import ReaderGone
from streampipe.component.spellings import FilePath
from streampipe.errors import InputError
from streampipe.transport.disk import sync_folder
from streampipe.transport.threads import in_thread, write_all

STDOUT = "-"
# Encoding this many rows takes about a millisecond, after which other tasks get a turn.
_ROWS_AT_ONCE = 1024
# A resumed run cuts its file back, so it first checks by this many bytes that it is the same file.
_TAIL_BYTES = 4096


@options
class OutputFileSpec(SinkSpec):
    path: FilePath = option('The file, or "-" for stdout.', default=STDOUT, kw_only=False)
    append: bool = option("Add to the file, instead of replacing it.", default=False)


class OutputFile(Sink):
    def __init__(self, spec: OutputFileSpec) -> None:
        self.path = os.fspath(spec.path)
        self._append = spec.append
        self._descriptor: int | None = None
        self._resume_at: int | None = None
        self._tail = b""
        self._finished = self._name_saved = False

    @abstractmethod
    def encode(self, batch: Batch, origin: str) -> bytes: ...

    async def open(self) -> None:
        self._descriptor = await in_thread(self._open)

    async def write(self, batch: Batch, origin: str) -> None:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            await self.send(self.encode(batch.take(slice(start, start + _ROWS_AT_ONCE)), origin))

    async def send(self, data: bytes) -> None:
        if self._descriptor is None:  # sys.stdout is not a file, as in a notebook
            sys.stdout.write(data.decode())
            return
        await self._call(partial(write_all, self._descriptor, data))
        self._tail = (self._tail + data[-_TAIL_BYTES:])[-_TAIL_BYTES:]

    async def finish(self) -> None:
        self._finished = True

    async def save(self) -> State:
        if self._descriptor is None or (size := self.size()) is None:
            return None
        await self._call(partial(self._sync, self._descriptor))
        tail = self._tail[-size:] if size else b""  # logrotate may have emptied the file
        return [size, len(tail), zlib.crc32(tail), self._finished]

    def restore(self, state: State) -> None:
        if state is None:
            return
        size, tail_size, checksum, finished = state
        present = os.path.getsize(self.path) if os.path.isfile(self.path) else 0
        if present < size:
            raise InputError(f"{self.path} is gone, or shorter than when the checkpoint was made")
        if not 0 <= tail_size <= min(size, _TAIL_BYTES):
            raise ValueError(f"{self.path} cannot have had that size")
        tail = _tail_of(self.path, size)
        if zlib.crc32(tail[len(tail) - tail_size :]) != checksum:
            raise InputError(f"{self.path} has changed since the checkpoint was made")
        # After an orderly end nothing more was written by us, so what follows is someone else's.
        self._resume_at = present if finished else size
        self._tail = _tail_of(self.path, self._resume_at)

    async def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)

    def size(self) -> int | None:
        """The bytes in the file, or None for stdout, a pipe or a device."""
        if self.path == STDOUT or self._descriptor is None:
            return None
        status = os.fstat(self._descriptor)
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def is_terminal(self) -> bool:
        return self._descriptor is not None and os.isatty(self._descriptor)

    async def _call(self, call: Callable[[], None]) -> None:
        try:
            await in_thread(call)
        except BrokenPipeError:
            raise ReaderGone from None
        except OSError as error:
            name = "standard output" if self.path == STDOUT else self.path
            raise OSError(error.errno, error.strerror, name) from None

    def _sync(self, descriptor: int) -> None:
        os.fsync(descriptor)
        if not self._name_saved:
            sync_folder(os.path.dirname(self.path) or ".")
            self._name_saved = True

    def _open(self) -> int | None:
        if self.path == STDOUT:
            sys.stdout.flush()
            try:
                return os.dup(sys.stdout.fileno())
            except io.UnsupportedOperation:
                return None
        if self._resume_at is not None and os.path.isfile(self.path):
            os.truncate(self.path, self._resume_at)  # what came after will be written again
        os.makedirs(os.path.dirname(self.path) or ".", exist_ok=True)
        keep = self._append or self._resume_at is not None
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | (0 if keep else os.O_TRUNC)
        return os.open(self.path, flags, 0o666)


def _tail_of(path: str, end: int) -> bytes:
    if not end:
        return b""
    with open(path, "rb") as file:
        start = file.seek(max(end - _TAIL_BYTES, 0))
        return file.read(end - start)
