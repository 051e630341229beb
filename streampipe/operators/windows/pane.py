"""A pane: the groups and metrics of one stretch of the stream. A window is one pane or several."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array, either
from streampipe.component import Accumulator, Context, Groups, MetricSpec, State
from streampipe.expressions import Expression
from streampipe.operators.windows.grouping import GroupKeys, into_runs

# Results go out in parts of this many rows, so that other tasks get a turn between them. Twice
# as many would speed a keyed job by 7%, and keep those tasks waiting longer.
_RESULT_ROWS = 1024
# Rows wait until each key has about this many, which take less room than its sketches would. A
# sketch is then fetched from memory once for a run of values, not once a value.
_ROWS_A_GROUP = 128
_MAX_WAITING_ROWS = 1 << 21

Accumulators = dict[str, Accumulator]


class Metric:
    """One metric's options, prepared for choosing the rows that it takes."""

    def __init__(self, spec: MetricSpec) -> None:
        self.spec = spec
        self.uses = list(spec.uses())
        self.where = None if spec.where is None else Expression(spec.where, "where")

    def usable(self, batch: Batch, groups: Groups) -> tuple[Batch, Groups]:
        columns = {use.column: batch.get(use.column, use.kinds) for use in self.uses}
        skip = None if self.where is None else ~self.where.holds(batch)
        skip = reduce(either, (column.unusable() for column in columns.values()), skip)
        if skip is None:
            return batch, groups
        keep = ~skip
        unmasked = {name: Column(column.kind, column.values) for name, column in columns.items()}
        return Batch(unmasked, len(batch)).take(keep), groups.keeping(keep)


@dataclass
class Plan:
    """What all the panes of one aggregate share."""

    context: Context
    by: list[str]
    max_keys: int
    metrics: dict[str, Metric]
    measured: list[str]
    """The columns that the metrics read."""
    waiting_rows: int = field(default=0, init=False)

    def accumulators(self, groups: int) -> Accumulators:
        made = {name: metric.spec.build(self.context) for name, metric in self.metrics.items()}
        for accumulator in made.values():
            accumulator.grow(groups)
        return made

    def fold(self, accumulators: Accumulators, batch: Batch, groups: Groups) -> None:
        for name, metric in self.metrics.items():
            rows, runs = metric.usable(batch, groups)
            if len(rows):
                accumulators[name].update(rows, runs)


class Pane:
    def __init__(self, plan: Plan) -> None:
        self.records = 0
        self.lost = 0
        """Records that the kernel dropped."""
        self._plan = plan
        self._keys = GroupKeys(plan.by, plan.max_keys) if plan.by else None
        self._accumulators = plan.accumulators(self.groups)
        self._waiting: list[tuple[Batch, Array]] = []
        self._waiting_rows = 0

    @staticmethod
    def merged(plan: Plan, panes: Sequence[Pane]) -> Pane:
        """A new pane with all that `panes` hold."""
        whole = Pane(plan)
        if full := [pane._keys for pane in panes if pane._keys and pane._keys.overflowed]:
            # A key that overflowed in one pane has lost records there, and would be undercounted.
            assert whole._keys is not None
            whole._keys.number(
                reduce(lambda keys, table: table.shared_with(keys), full, full[0].keys)
            )
            whole._keys.close()
        for pane in panes:
            whole._absorb(pane)
        return whole

    @property
    def groups(self) -> int:
        return 1 if self._keys is None else len(self._keys)

    def add(self, batch: Batch) -> None:
        plan = self._plan
        self.records += len(batch)
        plan.context.tally.absorbed += len(batch)
        if self._keys is None:
            plan.fold(self._accumulators, batch, Groups.single(len(batch)))
            return
        numbers, left_over = self._keys.number(batch)
        if left_over:
            plan.context.tally.note("overflow", left_over)
            message = f"a window has more than max_keys ({plan.max_keys:,}) keys"
            plan.context.warn(f"{message}. The rest share a row marked overflow.", once=True)
        self._wait(batch.select(plan.measured), numbers)
        enough = self._waiting_rows >= _ROWS_A_GROUP * self.groups or len(self._waiting) >= 256
        if enough or plan.waiting_rows >= _MAX_WAITING_ROWS:
            self.settle()

    def settle(self) -> None:
        """Fold in the rows that are waiting."""
        if self._waiting:
            batch, groups = self._take_waiting(np.arange(self.groups))
            self._grow()
            self._plan.fold(self._accumulators, batch, groups)

    def discard(self) -> None:
        """Call when it is dropped with no results."""
        self._plan.waiting_rows -= self._waiting_rows

    def results(
        self, window: Mapping[str, Column], seconds: float, partial: bool
    ) -> Iterator[Batch]:
        """A row for each group, in key order, after the one-row columns of `window`.

        It uses the pane up.
        """
        # A key or a metric may have that name, and then the row can only say that it is short.
        counts_lost = self.lost and "lost" not in (*self._plan.by, *self._plan.metrics)
        partial |= bool(self.lost and not counts_lost)
        for keys, accumulators, ids in self._parts():
            first = np.zeros(len(ids), np.intp)
            columns = {name: column[first] for name, column in window.items()}
            flags = ["partial"] * partial
            if keys is None and self._keys is not None:
                kinds = {name: self._keys.keys.get(name).kind for name in self._plan.by}
                keys = Batch({name: Column.absent(1, kind) for name, kind in kinds.items()})
                flags.insert(0, "overflow")
            columns |= {} if keys is None else keys.columns
            columns |= {name: each.results(ids, seconds) for name, each in accumulators.items()}
            columns |= dict.fromkeys(flags, Column(Kind.BOOLEAN, np.ones(len(ids), np.bool_)))
            if counts_lost:
                columns["lost"] = Column(Kind.INTEGER, np.full(len(ids), self.lost, np.int64))
            self._plan.context.tally.produced += len(ids)
            yield Batch(columns)

    def save(self) -> State:
        return {
            "records": self.records,
            "keys": None if self._keys is None else self._keys.keys,
            "overflowed": self._keys is not None and self._keys.overflowed,
            "metrics": {f".{name}": each.save() for name, each in self._accumulators.items()},
            "waiting": self._waiting,
            **({"lost": self.lost} if self.lost else {}),
        }

    @staticmethod
    def restored(plan: Plan, state: State, closed: bool = False) -> Pane:
        """If it was saved `closed`, every metric must have every group."""
        pane = Pane(plan)
        pane.records, pane.lost = state["records"], int(state.get("lost", 0))
        if pane._keys is not None:
            if len(state["keys"]) > plan.max_keys:  # which has been lowered since
                pane._keys = GroupKeys(plan.by, len(state["keys"]))
            pane._keys.number(state["keys"])
            if state["overflowed"]:
                pane._keys.close()
        for name, accumulator in pane._accumulators.items():
            accumulator.restore(saved := state["metrics"][f".{name}"])
            if closed and not _holds(accumulator, saved, pane.groups):
                raise ValueError("its parts do not agree with each other")
        pane._grow()
        for batch, numbers in state["waiting"]:
            if len(numbers) != len(batch) or not np.all((numbers >= 0) & (numbers < pane.groups)):
                raise ValueError("a waiting row belongs to no group")
            pane._wait(batch, numbers)
        return pane

    def _wait(self, batch: Batch, numbers: Array) -> None:
        self._waiting.append((batch, numbers))
        self._waiting_rows += len(batch)
        self._plan.waiting_rows += len(batch)

    def _grow(self) -> None:
        for accumulator in self._accumulators.values():
            accumulator.grow(self.groups)

    def _take_waiting(self, order: Array) -> tuple[Batch, Groups]:
        batches, numbers = zip(*self._waiting, strict=True)
        self._plan.waiting_rows -= self._waiting_rows
        self._waiting, self._waiting_rows = [], 0
        return into_runs(batches, numbers, order)

    def _parts(self) -> Iterator[tuple[Batch | None, Accumulators, Array]]:
        """Some groups at a time: their keys if they have any, their metrics, and their ids."""
        if self._keys is None:
            yield None, self._accumulators, np.zeros(1, np.int64)
            return
        keyed, keys = self._keys.sorted_groups(), self._keys.keys
        parts = [keyed[at : at + _RESULT_ROWS] for at in range(0, len(keyed), _RESULT_ROWS)]
        parts += [np.array([len(keyed)])] * self._keys.overflowed
        if self._waiting and self._waiting_rows == self.records:
            measured = self._measured_in_turn(parts)
        else:
            self.settle()
            measured = ((self._accumulators, ids) for ids in parts)
        for ids, metrics in zip(parts, measured, strict=True):
            yield keys.take(ids) if ids[0] < len(keyed) else None, *metrics

    def _measured_in_turn(self, parts: list[Array]) -> Iterator[tuple[Accumulators, Array]]:
        """When every row is still waiting, each part's sketches can live and die in the cache."""
        batch, groups = self._take_waiting(np.concatenate(parts))
        first = 0
        for size in map(len, parts):
            starts, ids = groups.starts[first : first + size + 1], np.arange(size)
            accumulators = self._plan.accumulators(size)
            rows = batch.take(slice(starts[0], starts[-1]))
            self._plan.fold(accumulators, rows, Groups(ids, starts - starts[0]))
            yield accumulators, ids
            first += size

    def _absorb(self, other: Pane) -> None:
        other.settle()
        self.records += other.records
        self.lost += other.lost
        mapping = np.zeros(1, np.int64)
        if self._keys is not None and other._keys is not None:
            mapping = self._keys.number(other._keys.keys)[0].astype(np.int64)
            if other._keys.overflowed:
                mapping = np.append(mapping, self.groups - 1)
        self._grow()
        for name, accumulator in self._accumulators.items():
            accumulator.merge(other._accumulators[name], mapping)


def window_columns(start: int | None, end: int | None) -> dict[str, Column]:
    return {
        name: Column.absent(1, Kind.TIME)
        if time is None
        else Column(Kind.TIME, np.array([min(max(time, 1 - 2**63), 2**63 - 1)], np.int64))
        for name, time in (("window_start", start), ("window_end", end))
    }


def _holds(restored: Accumulator, saved: State, groups: int) -> bool:
    if restored.held_groups is not None:
        return restored.held_groups == groups
    restored.grow(groups)  # which pads what is too short, so that it saves in another shape
    return bool(_shape(restored.save()) == _shape(saved))


def _shape(saved: State) -> State:
    match saved:
        case dict():
            return {name: _shape(item) for name, item in saved.items()}
        case list() | tuple():
            return [_shape(item) for item in saved]
        case np.ndarray():
            return saved.shape
        case Batch():
            return len(saved)
    return None
