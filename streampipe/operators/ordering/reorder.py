"""The `reorder` operator: the t-bounded buffer."""

from typing import Any, ClassVar, Literal

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array, Mask
from streampipe.batch.kinds import ORDERED
from streampipe.component import (
    Context,
    Duration,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    Side,
    State,
    component,
    option,
    seconds,
)
from streampipe.operators.ordering import _reorder

_ORDERABLE = ORDERED | {Kind.TEXT}


@component("reorder")
class Reorder(OperatorSpec):
    """Sorts a stream that is nearly in order, holding at most `t` records.

    The output is sorted, and stable, if no record is overtaken by more than `t` others. One that is
    is late. The report's `t_needed` is a `t` that would have sorted all that was seen.
    A record with no key stays behind those that came before it.
    """

    splittable: ClassVar[bool] = True

    by: str = option("The column to sort by.", default="ts", column=_ORDERABLE)
    t: int = option("The most records to hold.", default=1024, ge=0, le=1 << 24, tunable=True)
    late: Literal["pass", "drop", "side"] = option(
        "What to do with a late record. `side` sends it to `NAME.late`.",
        default="pass",
        tunable=True,
    )
    max_wait: Duration | None = option(
        "On a live stream, the longest that a record is held.", default="500ms", tunable=True
    )

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        return {"late": incoming} if self.late == "side" else {}

    def build(self, context: Context) -> Operator:
        return ReorderBuffer(self, context)


class ReorderBuffer(Operator):
    """Releases what a min-heap of t records would, however the stream is cut into batches."""

    def __init__(self, options: Reorder, context: Context) -> None:
        self._options = options
        self._context = context
        self._max_wait = None if options.max_wait is None else seconds(options.max_wait)
        self._held = Batch()  # sorted
        self._keys: Array = np.empty(0, np.int64)
        self._arrivals: Array = np.empty(0)  # kept only on a live stream
        self._floor = INT64_MIN  # the last key released in order
        self._kind = Kind.UNKNOWN
        self._disorder = Disorder(options.t)

    @property
    def held(self) -> int:
        return len(self._held)

    def process(self, batch: Batch) -> Output:
        keys = self._sort_keys(batch)
        if self._context.live:
            self._arrivals = np.append(self._arrivals, np.full(len(batch), self._context.now))
        if self._kind is Kind.TIME and self._floor > self._present() >= keys.min():
            self._floor = INT64_MIN  # records dated ahead raised it, and must make no others late
        if keys[0] >= self._highest() and _reorder.is_sorted(keys):
            return self._pass_through(batch, keys)
        records = Batch.concat([self._held, batch])
        column = records.get(self._options.by)
        if column.kind is Kind.TIME and column.missing is None:  # the keys, so spare a second copy
            return self._sort(records, np.ascontiguousarray(column.values))
        return self._sort(records, np.concatenate([self._keys, keys]))

    def tick(self) -> Output:
        if self._max_wait is None:
            return ()
        overdue = np.flatnonzero(self._arrivals <= self._context.now - self._max_wait)
        return self._release(int(overdue[-1]) + 1) if len(overdue) else ()

    def flush(self, interrupted: bool) -> Output:
        return self._release(self.held)

    def gauges(self) -> dict[str, Any]:
        return {"t_needed": self._disorder.t_needed}

    def save(self) -> State:
        return [self._held, self._keys, self._floor, self._kind.name, self._disorder.save()]

    def restore(self, state: State) -> None:
        self._held, self._keys, self._floor, kind, disorder = state
        if self._keys.shape != (len(self._held),) or self._keys.dtype != np.int64:
            raise ValueError("its keys do not match its records")
        self._kind = Kind[kind]
        self._disorder.restore(disorder)
        self._arrivals = np.full(self.held if self._context.live else 0, self._context.now)

    def _pass_through(self, batch: Batch, keys: Array) -> Output:
        """Ordered input needs no sorting, and only its last t records are copied."""
        excess = max(self.held + len(batch) - self._options.t, 0)
        passed = max(excess - self.held, 0)
        released = list(self._release(excess - passed, timed=False))
        self._disorder.note_released(keys[:passed])
        self._floor = int(keys[passed - 1]) if passed else self._floor
        self._held = Batch.concat([self._held, batch.take(np.arange(passed, len(batch)))])
        self._keys = np.concatenate([self._keys, keys[passed:]])
        self._arrivals = self._arrivals[passed:]
        return [*released, batch.take(slice(passed))]

    def _sort(self, records: Batch, keys: Array) -> Output:
        order, late = np.empty(len(keys), np.int64), np.zeros(len(keys), np.bool_)
        floor = self._floor
        count, self._floor, moved = _reorder.release_order(
            keys, self.held, self._options.t, floor, order, late.view(np.uint8)
        )
        going, staying, late = order[:count], order[count:], late[:count]
        self._held, self._keys = records.take(staying), keys.take(staying)
        self._arrivals = self._arrivals[staying] if self._context.live else self._arrivals
        self._disorder.note_sorted(keys, going, late, floor, moved)
        if not late.any():
            return [records.take(going)]
        return self._handle_late(records, going, late)

    def _handle_late(self, records: Batch, going: Array, late: Mask) -> Output:
        count, policy = int(late.sum()), self._options.late
        self._context.tally.note("late", count)
        if policy == "pass":
            return [records.take(going)]
        if "late" in self._context.sides:
            return [records.take(going[~late]), Side("late", records.take(going[late]))]
        self._context.tally.drop("late", count)
        return [records.take(going[~late])]

    def _release(self, count: int, timed: bool = True) -> Output:
        released, keys = self._held.take(slice(count)), self._keys[:count]
        self._held, self._keys = self._held.take(slice(count, None)), self._keys[count:]
        self._arrivals = self._arrivals[count:]
        self._disorder.note_released(keys)
        if timed and self._kind is Kind.TIME:
            keys = keys[keys <= self._present()]  # or one wrong date would make the rest late
        self._floor = int(keys[-1]) if len(keys) else self._floor
        return [released]

    def _present(self) -> int:
        return self._context.wall_clock or self._context.horizon

    def _highest(self) -> int:
        return int(self._keys[-1]) if len(self._keys) else self._floor

    def _sort_keys(self, batch: Batch) -> Array:
        """The key column as 64-bit integers in the same order."""
        column = given = batch.get(self._options.by, _ORDERABLE)
        if column.kind is Kind.TEXT:
            column = column.as_times()
            if bad := int((column.is_missing() & ~given.is_missing()).sum()):
                self._context.tally.note("bad_time", bad)
                message = f'text in "{self._options.by}" that is not a time cannot be put in order'
                self._context.warn(message, once=True)
        if column.kind is Kind.FLOAT and self._kind is Kind.INTEGER:
            self._keys = _float_order(self._keys)
            self._floor = int(_float_order(np.array([self._floor]))[0])
            self._disorder.marks = _float_order(self._disorder.marks)
        if column.kind is not Kind.UNKNOWN and self._kind is not Kind.FLOAT:
            self._kind = column.kind
        if self._kind is Kind.FLOAT:
            keys = _float_order(column.values)
        else:
            keys = np.ascontiguousarray(column.values, np.int64)
        if (keyless := column.unusable()) is None:
            return keys
        highest = np.maximum.accumulate(np.where(keyless, self._highest(), keys))
        return np.where(keyless, highest, keys)


def _float_order(values: Array) -> Array:
    bits = (values.astype(np.float64) + 0.0).view(np.int64)  # adding 0 makes -0 equal to 0
    ordered: Array = bits ^ ((bits >> 63) & INT64_MAX)
    return ordered


class Disorder:
    """Finds a t that would have sorted the stream. It is the least such t unless a record is late.

    A late record has left the buffer behind, so its place is looked up among `marks`: the highest
    key released by every `stride`-th output.
    """

    _MARKS = 4096

    def __init__(self, t: int) -> None:
        self.t_needed = 0
        self.marks: Array = np.empty(0, np.int64)
        self._released = 0
        self._stride = max(64, t // 4)

    def note_released(self, keys: Array) -> None:
        """`keys` are the next outputs, or the highest key so far at each of them."""
        self._mark(keys[self._next_mark() :: self._stride], len(keys))

    def note_sorted(self, keys: Array, going: Array, late: Mask, floor: int, moved: int) -> None:
        before = self._released
        self.t_needed = max(self.t_needed, moved)
        if not late.any():
            self._mark(keys.take(going[self._next_mark() :: self._stride]), len(going))
            return
        rows = going[late]
        self.note_released(np.maximum(np.maximum.accumulate(keys.take(going)), floor))
        late_keys = keys.take(rows)
        # A whole file may be late, and all of its keys then lie between a few marks.
        first, last = np.searchsorted(self.marks, [late_keys.min(), late_keys.max()], side="right")
        if first == last:
            rows, late_keys = rows[[rows.argmax()]], late_keys[:1]
        passed = first + np.searchsorted(self.marks[first:last], late_keys, side="right")
        forgotten = self._released // self._stride - len(self.marks)
        certainly_ahead = np.where(passed, (forgotten + passed) * self._stride, 0)
        self.t_needed = max(self.t_needed, int((before + rows - certainly_ahead).max()))

    def save(self) -> State:
        return [self.t_needed, self.marks, self._released]

    def restore(self, state: State) -> None:
        self.t_needed, self.marks, self._released = state

    def _mark(self, new: Array, released: int) -> None:
        if len(new):
            self.marks = np.concatenate([self.marks[-self._MARKS :], new])
        self._released += released

    def _next_mark(self) -> int:
        return (-self._released - 1) % self._stride


reorder = Pipable(Reorder)
