"""A log with partitions and offsets, like a Kafka topic, in this process's memory."""

import threading
import time
import zlib
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import orjson


class Entry(NamedTuple):
    offset: int
    value: bytes
    time: int
    """When it was appended, in nanoseconds since the epoch."""


class MemoryLog:
    """Messages that any number of readers can replay from any offset. Any thread may use it.

    Each partition keeps its last `retain` messages. Read it with `sources.log`.

    >>> log = MemoryLog(partitions=2)
    >>> log.append({"ms": 12}, partition=1), log.append({"ms": 15}, partition=1)
    ((1, 0), (1, 1))
    >>> [entry.value for entry in log.read(1, offset=1)]
    [b'{"ms":15}']
    """

    def __init__(self, partitions: int = 1, retain: int = 1_000_000) -> None:
        if partitions < 1 or retain < 1:
            raise ValueError("partitions and retain must be at least 1")
        self.partitions = partitions
        self._entries = [deque[Entry](maxlen=retain) for _ in range(partitions)]
        self._groups: dict[str, dict[int, int]] = {}
        self._appended = 0
        self._lock = threading.RLock()

    def append(
        self, value: Any, *, key: str | bytes | None = None, partition: int | None = None
    ) -> tuple[int, int]:
        """Add bytes, text, or anything else as JSON. Returns its partition and offset.

        Messages with one `key` share a partition. With no key or partition, they take turns.
        """
        if not isinstance(value, bytes):
            value = value.encode() if isinstance(value, str) else orjson.dumps(value)
        if partition is None and key is not None:
            partition = zlib.crc32(key.encode() if isinstance(key, str) else key) % self.partitions
        with self._lock:
            partition = self._appended % self.partitions if partition is None else partition
            _, offset = self.extent(partition)
            self._entries[partition].append(Entry(offset, value, time.time_ns()))
            self._appended += 1
        return partition, offset

    def read(self, partition: int, offset: int = 0, limit: int = 10_000) -> list[Entry]:
        """Up to `limit` messages from `offset` on, or from the oldest that is kept."""
        with self._lock:
            first, last = self.extent(partition)
            entries, start = self._entries[partition], max(offset, first)
            if last - start <= limit:  # a reader that keeps up need not walk from the far end
                return list(islice(reversed(entries), max(last - start, 0)))[::-1]
            return list(islice(entries, start - first, start - first + limit))

    def extent(self, partition: int) -> tuple[int, int]:
        """The first offset that is kept, and the next to be written."""
        if not 0 <= partition < self.partitions:
            raise ValueError(f"there is no partition {partition}: the log has {self.partitions}")
        with self._lock:
            entries = self._entries[partition]
            return (entries[0].offset, entries[-1].offset + 1) if entries else (0, 0)

    def commit(self, group: str, offsets: Mapping[int, int]) -> None:
        """Set where `group` goes on from, by partition. An earlier offset makes it replay."""
        with self._lock:
            self._groups.setdefault(group, {}).update(offsets)

    def committed(self, group: str) -> dict[int, int]:
        """The offset that `group` has committed for each partition."""
        with self._lock:
            return dict(self._groups.get(group, {}))
