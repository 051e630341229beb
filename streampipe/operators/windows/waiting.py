"""Rows that wait to be folded into the metrics of their groups.

They take less room than sketches would, until a key has many. A sketch is then fetched from
memory once for a run of values, not once a value.
"""

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.batch.column import MixedText, TextColumn
from streampipe.component import Groups, State
from streampipe.operators.windows.grouping import into_runs

_BYTES_A_GROUP = 4 << 10
# A full sketch is unpacked for each run, so a few keys wait for longer runs.
_BYTES_A_GROUP_OF_FEW, _BYTES_OF_FEW = 256 << 10, 8 << 20
_MAX_BYTES, _MAX_ROWS, _MAX_BATCHES = 32 << 20, 5 << 18, 256
_OBJECT_BYTES, _HASH_BYTES = 128, 16


class WaitingRows:
    def __init__(self) -> None:
        self.rows = self.size = 0
        self._parts: list[tuple[Batch, Array]] = []

    def add(self, batch: Batch, numbers: Array) -> None:
        """`numbers` says which group each row belongs to."""
        columns = {name: _compact(column) for name, column in batch.columns.items()}
        self._parts.append((Batch(columns, len(batch)), numbers))
        self.rows += len(batch)
        self.size += numbers.nbytes + sum(map(_size, columns.values()))

    def are_enough(self, groups: int) -> bool:
        for_few = min(groups * _BYTES_A_GROUP_OF_FEW, _BYTES_OF_FEW)
        enough = min(max(groups * _BYTES_A_GROUP, for_few), _MAX_BYTES)
        return self.size >= enough or self.rows >= _MAX_ROWS or len(self._parts) >= _MAX_BATCHES

    def take_runs(self, order: Array) -> tuple[Batch, Groups]:
        """See `into_runs`. The rows are let go, so that they and their copy do not both stay."""
        (batches, numbers), self._parts = zip(*self._parts, strict=True), []
        return into_runs(batches, numbers, order)

    def save(self) -> dict[str, State]:
        """Stored text is smaller, and the size decides when rows are folded, so it is kept."""
        return {"waiting": list(self._parts)} | ({"waiting_bytes": self.size} if self.rows else {})

    def restore(self, state: State, groups: int) -> None:
        for batch, numbers in state["waiting"]:
            if len(numbers) != len(batch) or not 0 <= numbers.min() <= numbers.max() < groups:
                raise ValueError("a waiting row belongs to no group")
            self.add(batch, numbers)
        self.size = int(state.get("waiting_bytes", self.size))


def _compact(column: Column) -> Column:
    if column.kind is not Kind.TEXT:
        return column
    return column if isinstance(column, MixedText) else TextColumn.encode(column).trimmed()


def _size(column: Column) -> int:
    if isinstance(column, TextColumn):
        dictionary = column.dictionary
        entries = dictionary.data.nbytes + dictionary.offsets.nbytes + _HASH_BYTES * len(dictionary)
        return column.codes.nbytes + entries
    return len(column) * _OBJECT_BYTES if column.kind.dtype.hasobject else column.values.nbytes
