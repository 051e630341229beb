"""A base for sinks that write bytes to a file or to stdout, and resume with no loss or repeat."""

import io
import os
import stat
import sys
import zlib
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ClassVar

from streampipe.batch import Batch
from streampipe.component import Context, Sink, SinkSpec, State, option
from streampipe.component.context import log
from streampipe.component.options import options
from streampipe.component.sink import ReaderGone
from streampipe.component.spellings import FilePath
from streampipe.errors import InputError, explain
from streampipe.transport.disk import make_folders, remove_folders, set_aside, sync_folder
from streampipe.transport.threads import in_thread, takes_at_once, write_all

STDOUT = "-"
# A resumed run cuts its file back, so it first checks by this many bytes that it is the same file.
_TAIL_BYTES = 4096
# Each rare field of a batch is spread over all the rows that are encoded together.
_CELLS_AT_ONCE = 1 << 19
_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_APPEND


@options
class OutputFileSpec(SinkSpec):
    path: FilePath = option('The file, or "-" for stdout.', default=STDOUT, kw_only=False)
    append: bool = option("Add to the file, instead of replacing it.", default=False, tunable=True)


class OutputFile(Sink):
    starts_with: ClassVar[bytes] = b""
    """How a file of this format starts, by which one that can be added to is known."""
    rows_at_once: ClassVar[int] = 1024
    """Encoding this many takes a millisecond or two, after which other tasks get a turn."""

    def __init__(self, spec: OutputFileSpec, context: Context) -> None:
        self.path = os.fspath(spec.path)
        self._context = context
        self._made_file: str | None = None  # by `open`, which is undone unless the run begins
        self._made_folders: list[str] = []
        self._append = spec.append
        self._descriptor: int | None = None
        self._resume_at: int | None = None
        self._tail = b""
        self._finished = self._name_saved = False

    @abstractmethod
    def encode(self, batch: Batch, origin: str) -> bytes: ...

    async def open(self) -> None:
        self._descriptor = await in_thread(self._open)
        if self._context.on_its_own:
            await self.begin()

    async def begin(self) -> None:
        self._made_file, self._made_folders = None, []
        if self.size():
            await self._call(self._deal_with_old_output)

    async def reload(self) -> None:
        if self.size() is not None:
            try:
                await in_thread(self._reopen)
            except OSError as error:
                self._context.warn(f"cannot reopen {explain(error)}. Rows go on to the old file.")

    async def write(self, batch: Batch, origin: str) -> None:
        step = min(self.rows_at_once, max(_CELLS_AT_ONCE // max(len(batch.columns), 1), 1))
        for start in range(0, len(batch), step):
            rows = batch if len(batch) <= step else batch.take(slice(start, start + step))
            await self.send(self.encode(rows, origin))

    async def send(self, data: bytes) -> None:
        if self._descriptor is None:  # sys.stdout is not a file, as in a notebook
            sys.stdout.write(data.decode())
            return
        # A thread costs more than the row of a small window does. Only a live run must never wait.
        at_once = not self._context.live and takes_at_once(self._descriptor, len(data))
        await self._call(partial(write_all, self._descriptor, data), at_once)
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
        if self._made_file:
            with suppress(OSError):
                os.unlink(self._made_file)
        remove_folders(self._made_folders)

    def start_new_file(self) -> None:
        """Keep what the file holds under another name."""
        assert self._descriptor is not None
        mode, kept = os.fstat(self._descriptor).st_mode, set_aside(self.path)
        log.info("%s: the earlier %s is kept as %s", self._context.name, self.path, kept)
        self._reopen(stat.S_IMODE(mode))

    def size(self) -> int | None:
        """The bytes in the file, or None for stdout, a pipe or a device."""
        if self.path == STDOUT or self._descriptor is None:
            return None
        status = os.fstat(self._descriptor)
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def is_terminal(self) -> bool:
        return self._descriptor is not None and os.isatty(self._descriptor)

    async def _call(self, call: Callable[[], None], at_once: bool = False) -> None:
        try:
            call() if at_once else await in_thread(call)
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
        self._made_folders = make_folders(os.path.dirname(self.path))
        existed = os.path.exists(self.path)
        descriptor = os.open(self.path, _FLAGS, 0o666)
        self._made_file = None if existed else os.path.realpath(self.path)
        return descriptor

    def _deal_with_old_output(self) -> None:
        """Only a plain run replaces it. With checkpoints it may be the work of months."""
        assert self._descriptor is not None
        context = self._context
        if self._resume_at is not None:
            os.ftruncate(self._descriptor, self._resume_at)  # the rest will be written again
        elif self._append or (context.continues_run and self._is_own_format()):
            return
        elif context.continues_run or context.checkpointed:
            self.start_new_file()
        else:
            os.ftruncate(self._descriptor, 0)

    def _is_own_format(self) -> bool:
        with open(self.path, "rb") as file:
            return file.read(len(self.starts_with)) == self.starts_with

    def _reopen(self, mode: int = 0o666) -> None:
        """If the path now leads to another file, or to none, as after logrotate."""
        assert self._descriptor is not None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.stat(self.path), os.fstat(self._descriptor)):
                return
        make_folders(os.path.dirname(self.path))
        old, self._descriptor = self._descriptor, os.open(self.path, _FLAGS, mode)
        os.close(old)
        self._tail, self._name_saved = b"", False


def _tail_of(path: str, end: int) -> bytes:
    if not end:
        return b""
    with open(path, "rb") as file:
        start = file.seek(max(end - _TAIL_BYTES, 0))
        return file.read(end - start)
