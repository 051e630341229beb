"""A folder of private pcapng files, under a cap on their total size."""

import os
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streampipe.batch import Batch
from streampipe.batch._spans import gather
from streampipe.batch.arrays import Array
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.transport.disk import set_aside, sync_folder

OWN_NAME = re.compile(r"(?:packets-(\d{8,})|alert-[0-9a-f]{20})\.pcapng(?:\.old\d*)?")
_SECTION = struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)
_INTERFACE_BYTES, _PACKET_HEAD_BYTES, _ENHANCED_PACKET = 32, 28, 6
_OFFSET = np.uint64(32)


@dataclass
class CaptureFile:
    name: str
    size: int = len(_SECTION)
    links: list[int] = field(default_factory=list)
    """The link type of each interface that the file has described."""


class CaptureFolder:
    """Makes room by removing the files written longest ago, of those named as its own are."""

    def __init__(self, path: str, file_bytes: int, total_bytes: int) -> None:
        self._path, self._file_bytes, self._total_bytes = Path(path), file_bytes, total_bytes
        self._sizes: dict[str, int] = {}  # the one written longest ago is first
        self._unsynced: set[str] = set()
        self._number = self.used = self.removed = 0

    def survey(self) -> None:
        """Count what earlier runs left."""
        own = [path for path in self._path.iterdir() if OWN_NAME.fullmatch(path.name)]
        for path in sorted(own, key=lambda path: (path.lstat().st_mtime_ns, path.name)):
            self._grow(path.name, path.lstat().st_size)
        numbers = (int(found[1]) for name in self._sizes if (found := _numbered(name)))
        self._number = max(numbers, default=-1) + 1

    def create(self, name: str | None = None) -> CaptureFile:
        """With no `name`, the next of the numbered files."""
        if name is None:
            name, self._number = f"packets-{self._number:08}.pcapng", self._number + 1
        if os.path.lexists(path := self._path / name):
            self._sizes[Path(set_aside(str(path))).name] = self._sizes.pop(name, 0)
        self._write(name, _SECTION, os.O_CREAT | os.O_EXCL)
        return CaptureFile(name)

    def append(self, file: CaptureFile, packets: Batch) -> int:
        """Writes as many packets as fit, and returns their number: none if the file has gone."""
        types = packets["link_type"].values
        new = [link for link in np.unique(types).tolist() if link not in file.links]
        room = self._file_bytes - file.size - len(new) * _INTERFACE_BYTES
        sizes = _block_sizes(PackedBytes.pack(packets["frame"]))
        count = int(np.searchsorted(np.cumsum(sizes, dtype=np.int64), room, "right"))
        if not count or file.name not in self._sizes:
            return 0
        file.links += new
        blocks = _packet_blocks(packets.take(slice(count)), file.links)
        data = b"".join([*map(_interface, new), blocks.data])
        try:
            self._write(file.name, data, os.O_APPEND)
        except FileNotFoundError:
            self.used -= self._sizes.pop(file.name)
            return 0
        file.size += len(data)
        return count

    def sync(self) -> None:
        while self._unsynced:
            with suppress(FileNotFoundError), open(self._path / self._unsynced.pop(), "rb") as file:
                os.fsync(file.fileno())
        sync_folder(self._path)

    def _grow(self, name: str, size: int) -> None:
        self._sizes[name] = self._sizes.pop(name, 0) + size
        self.used += size

    def _write(self, name: str, data: bytes, flags: int) -> None:
        self._grow(name, len(data))
        while self.used > self._total_bytes and (oldest := next(iter(self._sizes))) != name:
            (self._path / oldest).unlink(missing_ok=True)
            self.used -= self._sizes.pop(oldest)
            self._unsynced.discard(oldest)
            self.removed += 1
        descriptor = os.open(self._path / name, flags | os.O_WRONLY | os.O_NOFOLLOW, 0o600)
        with open(descriptor, "wb") as file:
            file.write(data)
        self._unsynced.add(name)


def _numbered(name: str) -> re.Match[str] | None:
    return OWN_NAME.fullmatch(name) if name.startswith("packets-") else None


def _interface(link: int) -> bytes:
    """Its one option, if_tsresol, says that times are in nanoseconds."""
    return struct.pack("<IIHxxIHHB7xI", 1, _INTERFACE_BYTES, link, 0, 9, 1, 9, _INTERFACE_BYTES)


def _block_sizes(frames: PackedBytes) -> Array:
    sizes: Array = (frames.spans.astype(np.uint32) + 3) // 4 * 4 + _PACKET_HEAD_BYTES + 4
    return sizes


def _packet_blocks(packets: Batch, links: list[int]) -> Array:
    """Each block is gathered from three spans: its head, the frame, and padding with the size."""
    frames, count = PackedBytes.pack(packets["frame"]), len(packets)
    data, spans = gather(frames.data, frames.spans)
    captured, sizes = spans.astype(np.uint32), _block_sizes(frames)
    times = np.where(packets["ts"].is_missing(), 0, packets["ts"].values).clip(0)
    words = np.zeros((count, 9), "<u4")  # seven of the head, one of padding, and the size again
    words[:, 0], words[:, 1], words[:, 8] = _ENHANCED_PACKET, sizes, sizes
    for interface, link in enumerate(links):
        words[packets["link_type"].values == link, 2] = interface
    words[:, 3], words[:, 4], words[:, 5] = times >> 32, times & 0xFFFFFFFF, captured
    words[:, 6] = np.maximum(packets["length"].values, captured)
    starts = np.arange(count, dtype=np.uint64) * np.uint64(words.strides[0])
    tails = (sizes - captured - _PACKET_HEAD_BYTES).astype(np.uint64)
    pieces = (
        starts << _OFFSET | np.uint64(_PACKET_HEAD_BYTES),
        spans + (np.uint64(words.nbytes) << _OFFSET),
        (starts + np.uint64(words.strides[0]) - tails) << _OFFSET | tails,
    )
    joined = np.concatenate([words.view(np.uint8).ravel(), data])
    return gather(joined, np.column_stack(pieces).ravel())[0]
