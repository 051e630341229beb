"""A pane: the groups and metrics of one stretch of the stream. A window is one pane or several."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.component import Accumulator, Groups, State
from streampipe.operators.windows.background import Steps, T, Task, in_parallel
from streampipe.operators.windows.grouping import GroupKeys
from streampipe.operators.windows.plan import Plan
from streampipe.operators.windows.results import MIN_PART_ROWS, Results
from streampipe.operators.windows.waiting import WaitingRows

# Of all the panes of an aggregate.
_MAX_WAITING_BYTES = 64 << 20


class Pane:
    def __init__(self, plan: Plan) -> None:
        self.records = 0
        self.lost = 0
        """Records that the kernel dropped."""
        self._plan = plan
        self._keys = GroupKeys(plan.by, plan.max_keys) if plan.by else None
        self._accumulators = plan.accumulators(self.groups)
        self._waiting = WaitingRows()
        self._folding: Task[None] | None = None  # which has the accumulators until it ends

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
            whole.absorb(pane)
        return whole

    @property
    def groups(self) -> int:
        return 1 if self._keys is None else len(self._keys)

    @property
    def keys(self) -> Batch:
        return Batch() if self._keys is None else self._keys.keys

    @property
    def overflowed(self) -> bool:
        return self._keys is not None and self._keys.overflowed

    @property
    def entries(self) -> int:
        """Roughly, the work of a step that goes over all that it holds."""
        return self._plan.entries(self.records, self.groups) + self._waiting.rows

    def add(self, batch: Batch) -> None:
        """Follow it with `Plan.relieve`."""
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
        plan.waiting_bytes -= self._waiting.size
        self._waiting.add(batch.select(plan.measured), numbers)
        plan.waiting_bytes += self._waiting.size
        if self._waiting.are_enough(self.groups) or plan.waiting_bytes >= _MAX_WAITING_BYTES:
            plan.crowded[self._start_folding] = None

    def absorb(self, other: Pane, as_keys: Callable[[Batch], Batch] = lambda keys: keys) -> None:
        """Add all that `other` holds. If it has overflowed, only `merged` keeps rows whole.

        This pane may have fewer key columns than `other`, or others that `as_keys` makes.
        """
        self.settle()
        other.settle()
        self.records += other.records
        self.lost += other.lost
        mapping = np.zeros(other.groups, np.int64)
        if self._keys is not None and other._keys is not None:
            mapping = self._keys.number(as_keys(other._keys.keys))[0].astype(np.int64)
            if other.overflowed:
                self._keys.close()
                mapping = np.append(mapping, self.groups - 1)
            self._grow(self.groups)
        pairs = zip(self._accumulators.values(), other._accumulators.values(), strict=True)
        merges = [partial(ours.merge, theirs, mapping) for ours, theirs in pairs]
        in_parallel(merges, self._plan.is_divisible(self.entries))

    def accumulators(self) -> Mapping[str, Accumulator]:
        self.settle()
        return self._accumulators

    def copy(self) -> Pane:
        (copy := Pane(self._plan)).absorb(self)
        return copy

    def in_background(self, call: Callable[[], T]) -> Steps[T]:
        """The result of a call that goes over all that it holds."""
        return Task(call, self._plan.is_long(self.entries)).steps()

    def settle(self) -> None:
        """Fold in the rows that are waiting."""
        self._await_folding()
        if self._waiting.rows:
            parallel = self._plan.is_divisible(self._waiting.rows)
            self._fold(self._take_waiting(), self.groups, parallel)

    def discard(self) -> None:
        """Call when it is dropped with no results."""
        self._take_waiting()

    def results(self, window: Mapping[str, Column], seconds: float, partial: bool) -> Steps[None]:
        """A row for each group, in key order, after the one-row columns of `window`.

        It uses the pane up.
        """
        results = Results(self._plan, self._keys, self.records, window, seconds, partial, self.lost)
        if self._waiting.rows == self.records and self.groups > MIN_PART_ROWS:
            yield from results.of_waiting_rows(self._take_waiting())
            return
        if self._waiting.rows or self._folding:
            yield from self.in_background(self.settle)
        yield from results.of_metrics(self._accumulators)

    def save(self) -> State:
        self._await_folding()
        return {
            "records": self.records,
            "keys": None if self._keys is None else self._keys.keys,
            "overflowed": self.overflowed,
            "metrics": {f".{name}": each.save() for name, each in self._accumulators.items()},
            **self._waiting.save(),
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
        pane._waiting.restore(state, pane.groups)
        if not pane._waiting.rows:
            pane._grow(pane.groups)
        plan.waiting_bytes += pane._waiting.size
        return pane

    def _grow(self, groups: int) -> None:
        for accumulator in self._accumulators.values():
            accumulator.grow(groups)

    def _take_waiting(self) -> WaitingRows:
        waiting, self._waiting = self._waiting, WaitingRows()
        self._plan.waiting_bytes -= waiting.size
        self._plan.crowded.pop(self._start_folding, None)
        return waiting

    def _start_folding(self) -> Task[None]:
        self._await_folding()
        threaded = self._plan.is_long(self._waiting.rows)
        self._folding = Task(partial(self._fold, self._take_waiting(), self.groups), threaded)
        return self._folding

    def _await_folding(self) -> None:
        if self._folding:
            self._folding.result()
            self._folding = None

    def _fold(self, waiting: WaitingRows, groups: int, parallel: bool = False) -> None:
        batch, runs = waiting.take_runs(np.arange(groups))
        self._grow(groups)
        self._plan.fold(self._accumulators, batch, runs, parallel)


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
