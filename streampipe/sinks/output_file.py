"""A base for sinks that write bytes to a file or to stdout, and resume with no loss or repeat."""

import io
import os
import select
import stat
import sys
from abc import abstractmethod
from functools import partial

from streampipe.batch import Batch
from streampipe.component import Sink, SinkSpec, State, option
from streampipe.component.blocking import in_thread
from streampipe.component.options import options
from streampipe.component.sink import ReaderGone
from streampipe.component.spellings import FilePath
from streampipe.errors import InputError

STDOUT = "-"
# Encoding this many rows takes about a millisecond, after which other tasks get a turn.
_ROWS_AT_ONCE = 1024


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
        try:
            await in_thread(partial(_write_all, self._descriptor, data))
        except BrokenPipeError:
            raise ReaderGone from None
        except OSError as error:
            name = "standard output" if self.path == STDOUT else self.path
            raise OSError(error.errno, error.strerror, name) from None

    async def save(self) -> State:
        if self._descriptor is None or (size := self.size()) is None:
            return None
        await in_thread(partial(os.fsync, self._descriptor))
        return size

    def restore(self, state: State) -> None:
        self._resume_at = state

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

    def _open(self) -> int | None:
        if self.path == STDOUT:
            sys.stdout.flush()
            try:
                return os.dup(sys.stdout.fileno())
            except io.UnsupportedOperation:
                return None
        if self._resume_at is not None:
            if (os.path.getsize(self.path) if os.path.exists(self.path) else -1) < self._resume_at:
                raise InputError(
                    f"{self.path} is gone, or shorter than when the checkpoint was made"
                )
            os.truncate(self.path, self._resume_at)  # what came after will be written again
        os.makedirs(os.path.dirname(self.path) or ".", exist_ok=True)
        keep = self._append or self._resume_at is not None
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | (0 if keep else os.O_TRUNC)
        return os.open(self.path, flags, 0o666)


def _write_all(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:  # another process made the shared pipe non-blocking
            select.select([], [descriptor], [])
