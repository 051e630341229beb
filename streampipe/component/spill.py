"""Room for what an operator cannot keep in memory. The runtime backs it with a file."""

from typing import TypeAlias

from streampipe.component.state import State

Extent: TypeAlias = tuple[int, int]
"""An offset and a length."""


class Spill:
    """Bytes that are appended once and read back later. This one keeps them all in memory."""

    def __init__(self) -> None:
        self._tail = bytearray()
        self._on_disk = 0

    def __len__(self) -> int:
        return self._on_disk + len(self._tail)

    @property
    def on_disk(self) -> int:
        return self._on_disk

    def append(self, data: bytes) -> Extent:
        extent = len(self), len(data)
        self._tail += data
        return extent

    def read(self, extent: Extent) -> bytes:
        start = extent[0] - self._on_disk
        if start < 0:
            raise ValueError("it refers to a spill file, and this run has none")
        return bytes(self._tail[start : start + extent[1]])

    def clear(self) -> None:
        self._tail, self._on_disk = bytearray(), 0

    def save(self) -> State:
        return [self._on_disk, bytes(self._tail)]

    def restore(self, state: State) -> None:
        self._on_disk, self._tail = int(state[0]), bytearray(memoryview(state[1]))
