"""A stable external sort of records by an integer, in bounded memory.

Records gather in a buffer, which is sorted and spilled as a run of blocks. At the end the runs are
merged, a few dozen at a time.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import Array
from streampipe.component import State
from streampipe.component.spill import Spill
from streampipe.component.state import pack, unpack

_BUFFER_ROWS, _BUFFER_BATCHES = 1 << 19, 1024
_BLOCK_ROWS = 1 << 13
_RUNS_AT_ONCE = 64
_BLOCKS_AT_ONCE = 48


class _Keyed(NamedTuple):
    keys: Array
    records: Batch

    def take(self, rows: slice) -> "_Keyed":
        return _Keyed(self.keys[rows], self.records.take(rows))


class _Block(NamedTuple):
    first_key: int
    offset: int
    length: int


def stable_order(keys: Array) -> Array | None:
    """The rows in order of key, or None if they are so already."""
    if not np.any(keys[1:] < keys[:-1]):
        return None
    if np.count_nonzero(changes := keys[1:] != keys[:-1]) < len(keys) // 16:  # sort whole runs
        starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
        runs = np.argsort(keys[starts], kind="stable")
        sizes = np.diff(starts, append=len(keys))[runs]
        order: Array = np.repeat(starts[runs] - (np.cumsum(sizes) - sizes), sizes)
        order += np.arange(len(keys))
        return order
    least = int(keys.min())
    if int(keys.max()) - least < 1 << 16:  # numpy then sorts by radix
        keys = (keys - least).astype(np.uint16)
    return np.argsort(keys, kind="stable")


class RecordSorter:
    def __init__(self, spill: Spill) -> None:
        self.buffered = 0
        self._spill = spill
        self._buffer: list[_Keyed] = []
        self._runs: list[list[_Block]] = []
        self._rows = 0

    def __len__(self) -> int:
        return self._rows

    def add(self, keys: Array, records: Batch) -> None:
        self._buffer.append(_Keyed(keys, records))
        self._rows += len(keys)
        self.buffered += len(keys)
        if self.buffered >= _BUFFER_ROWS or len(self._buffer) >= _BUFFER_BATCHES:
            self._runs.append(self._write(self._take_buffer()))

    def drain(self) -> Iterator[tuple[int, Batch]]:
        """Each key in order, with its records in one part or several. It empties the sorter."""
        for keys, records in self._sorted():
            edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
            for start, end in pairwise(edges):
                self._rows -= end - start
                yield int(keys[start]), records.take(slice(start, end))

    def save(self) -> State:
        return [self._buffer, self._runs, self._rows]

    def restore(self, state: State) -> None:
        buffer, runs, rows = state
        self._buffer = [_Keyed(np.asarray(keys, np.int64), records) for keys, records in buffer]
        if any(each.keys.shape != (len(each.records),) for each in self._buffer):
            raise ValueError("its keys do not match its records")
        self._runs = [[_Block(*map(int, block)) for block in run] for run in runs]
        self._rows, self.buffered = int(rows), sum(len(each.keys) for each in self._buffer)

    def _take_buffer(self) -> list[_Keyed]:
        buffer, self._buffer, self.buffered = self._buffer, [], 0
        return [_sorted(buffer)] if buffer else []

    def _sorted(self) -> Iterable[_Keyed]:
        if not self._runs:
            return self._take_buffer()
        runs, self._runs = [*self._runs, self._write(self._take_buffer())], []
        while len(runs) > _RUNS_AT_ONCE:
            groups = (runs[at : at + _RUNS_AT_ONCE] for at in range(0, len(runs), _RUNS_AT_ONCE))
            runs = [self._write(self._merged(group)) for group in groups]
        return self._merged(runs)

    def _write(self, parts: Iterable[_Keyed]) -> list[_Block]:
        blocks = []
        for part in parts:
            for start in range(0, len(part.keys), _BLOCK_ROWS):
                keys, records = part.take(slice(start, start + _BLOCK_ROWS))
                firsts = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1])
                stored = pack([keys[firsts], np.diff(firsts, append=len(keys)), records])
                blocks.append(_Block(int(keys[0]), *self._spill.append(stored)))
        return blocks

    def _read(self, block: _Block) -> _Keyed:
        keys, counts, records = unpack(self._spill.read((block.offset, block.length)))
        return _Keyed(np.repeat(keys, counts), records)

    def _merged(self, runs: list[list[_Block]]) -> Iterator[_Keyed]:
        """Blocks are read in order of their first keys. All before the next block's can go."""
        queue = sorted((b.first_key, run, b) for run, blocks in enumerate(runs) for b in blocks)
        loaded: list[list[_Keyed]] = [[] for _ in runs]
        for at in range(0, len(queue), _BLOCKS_AT_ONCE):
            for _, run, block in queue[at : at + _BLOCKS_AT_ONCE]:
                loaded[run].append(self._read(block))
            unread = queue[at + _BLOCKS_AT_ONCE : at + _BLOCKS_AT_ONCE + 1]
            ready = []
            for run, parts in enumerate(loaded):
                loaded[run] = []
                for part in parts:
                    count = len(part.keys)
                    for key, its_run, _ in unread:  # of equal keys, an earlier run's go first
                        count = int(
                            part.keys.searchsorted(key, "left" if run > its_run else "right")
                        )
                    ready += [part.take(slice(count))] if count else []
                    loaded[run] += [part.take(slice(count, None))] if count < len(part.keys) else []
            if ready:
                yield _sorted(ready)


def _sorted(parts: list[_Keyed]) -> _Keyed:
    keys = np.concatenate([part.keys for part in parts])
    records = Batch.concat([part.records for part in parts])
    order = stable_order(keys)
    return _Keyed(keys, records) if order is None else _Keyed(keys.take(order), records.take(order))
