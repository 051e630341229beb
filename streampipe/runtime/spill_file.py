"""The file behind an operator's spill. A small spill never reaches it."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streampipe.component.context import log
from streampipe.component.spill import Extent, Spill
from streampipe.component.state import State
from streampipe.errors import InputError, StreampipeError

_BYTES_IN_MEMORY = 1 << 20
_WORTH_SAYING = 64 << 20
_CHECKSUM_BYTES = 4


class SpillFile(Spill):
    """With a checkpoint `folder` the file outlasts the run. Otherwise it never has a name."""

    def __init__(self, node: str, folder: Path | None) -> None:
        super().__init__()
        self._node = node
        self._path = folder and folder / f"spill-{node}"
        self._descriptor: int | None = None
        self._unsynced = self._announced = False

    def append(self, data: bytes) -> Extent:
        offset, length = len(self), len(data)
        if length > _BYTES_IN_MEMORY // 4 and not self._path:  # not worth a copy
            self._write_tail()
            self._write(data)
        else:
            super().append(data)
        if self._path:
            length += super().append(_checksum(data))[1]
        if len(self._tail) > _BYTES_IN_MEMORY:
            self._write_tail()
        return offset, length

    def read(self, extent: Extent) -> bytes:
        offset, length = extent
        if offset >= self._on_disk:
            data = super().read(extent)
        else:
            with self._opened() as descriptor:
                data = os.pread(descriptor, length, offset)
        if not self._path:
            return data
        data, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        if _checksum(data) != checksum:
            raise InputError(f"{self._path} is damaged at byte {offset:,}")
        return data

    def save(self) -> State:
        if self._unsynced:
            with self._opened() as descriptor:
                os.fsync(descriptor)
            self._unsynced = False
        return super().save()

    def restore(self, state: State) -> None:
        super().restore(state)
        if self._on_disk and not (self._path and self._path.stat().st_size >= self._on_disk):
            raise InputError(f"{self._path} is shorter than when the checkpoint was written")

    def remove_if_empty(self) -> None:
        """Call only once no checkpoint refers to what it held."""
        if self._path and not self._on_disk:
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _write_tail(self) -> None:
        self._write(self._tail)
        self._tail = bytearray()

    def _write(self, data: bytes | bytearray) -> None:
        written = 0
        with self._opened() as descriptor, memoryview(data) as view:
            while written < len(data):
                written += os.pwrite(descriptor, view[written:], self._on_disk + written)
        self._on_disk += written
        self._unsynced = True
        if self._on_disk > _WORTH_SAYING and not self._announced:
            self._announced = True
            log.info(
                "%s: open windows are spilled to %s until the files end. "
                "A lateness would close them sooner.",
                self._node,
                self._folder(),
            )

    def _folder(self) -> str:
        from tempfile import gettempdir

        return str(self._path.parent) if self._path else gettempdir()

    @contextmanager
    def _opened(self) -> Iterator[int]:
        try:
            if self._descriptor is None:
                self._descriptor = self._open()
            yield self._descriptor
        except OSError as error:
            cure = "Make room there" if self._path else "Set TMPDIR to a folder with room"
            raise StreampipeError(
                f"cannot keep open windows in {self._folder()}: {error.strerror}. "
                f"{cure}, or give the window a lateness."
            ) from error

    def _open(self) -> int:
        if self._path:
            return os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        from tempfile import TemporaryFile

        with TemporaryFile() as file:
            return os.dup(file.fileno())


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")
