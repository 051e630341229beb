"""Tumbling and sliding windows that close as event time passes. event_time.py decides when."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN, Array
from streampipe.batch.kinds import TIMES
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Operator, Output, State
from streampipe.component.durations import duration_text, rounded_up
from streampipe.event_time import Gap, Timing, Watermark
from streampipe.operators.windows.background import finished
from streampipe.operators.windows.open_windows import OpenWindows
from streampipe.operators.windows.pane import Pane
from streampipe.operators.windows.pane_store import PaneStore, rows_by_pane
from streampipe.operators.windows.plan import Plan

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

# Replayed inputs join a batch at a time, and each record of a sparse one opens a pane that has to
# wait for the others. This is room for a few such batches.
_PANES_IN_FLIGHT = 1 << 18


class TimeWindows(Operator):
    watermark_type: ClassVar[type[Watermark]] = Watermark

    def __init__(self, plan: Plan, timing: Timing, time: str, states: "StateWriter | None") -> None:
        self._plan = plan
        self._context = plan.context
        self._timing = timing
        self._time = time
        self._watermark = self.watermark_type(timing)
        self._open = OpenWindows(plan, timing, self._watermark, states)
        self._reached = INT64_MIN  # the event time at which a window last closed
        self._lateness_needed = 0
        self.last_heard = self._context.now

    def process(self, batch: Batch) -> Output:
        batch, times = self._timed(batch)
        return self._read_in_turn(batch, times) if len(times) else ()

    def tick(self) -> Output:
        yield from self._close_due()
        if len(self._open) or self._timing.empty:
            silence = int((self._context.now - self.last_heard) * SECOND)
            until = self._watermark.due_after_silence(
                silence, self._first_credible_pane(), self._context.hold
            )
            yield from self._close_until(until)

    def flush(self, interrupted: bool) -> Output:
        yield from self._close_due()
        closed_until = self._watermark.closed_until
        yield from self._open.close_all(interrupted, empty_too=not self._context.live)
        self._open.coverage.forget_gaps()
        self._open.reopen(closed_until)  # a finished run may be resumed when its input has grown

    def note_gap(self, gap: Gap) -> None:
        self._open.coverage.add_gap(gap if self._time == "ts" else Gap())

    def settled(self, watermark: int) -> int:
        """No window that ends by this time is still to close, given the input's watermark."""
        passed = max(self._watermark.closed_until, watermark - self._timing.lateness)
        return min(passed, self._open.next_end - 1) if len(self._open) else passed

    def gauges(self) -> dict[str, Any]:
        panes = self._panes_in_memory()
        figures: dict[str, Any] = {"open_panes": len(panes)}
        if self._plan.by:
            figures["keys"] = max((pane.groups for pane in panes), default=0)
        if self._watermark.clock.time != INT64_MIN:
            figures["event_time"] = time_text(self._watermark.clock.time)
        if self._lateness_needed:
            figures["lateness_needed"] = self._lateness_needed / SECOND
        return figures

    def save(self) -> State:
        return self._watermark.save() | self._open.save() | {"needed": self._lateness_needed}

    def restore(self, state: State) -> None:
        self._watermark.restore(state)
        self._open.restore(state)
        self._lateness_needed = int(state.get("needed", 0))
        self._restore_stored(state)

    def _restore_stored(self, state: State) -> None:
        """The window may have been given a lateness since the checkpoint."""
        if "store" in state:
            (store := PaneStore(self._plan, self._timing.pane)).restore(state["store"])
            finished(store.drain(self._reopen))

    def _reopen(self, start: int, pane: Pane) -> Output:
        self._open.put(start, pane)
        return ()

    def _panes_in_memory(self) -> list[Pane]:
        return list(self._open.panes.values())

    def _first_credible_pane(self) -> int | None:
        return self._open.first_pane

    def _timed(self, batch: Batch) -> tuple[Batch, Array]:
        column = batch.get(self._time, TIMES).as_times()
        if (untimed := column.unusable()) is not None:
            self._context.tally.drop("no_time", int(untimed.sum()))
            self._context.warn(
                f'records with no time in "{self._time}" are in no window', once=True
            )
            batch, column = batch.take(~untimed), column[~untimed]
        return batch, np.ascontiguousarray(column.values)

    def _read_in_turn(self, batch: Batch, times: Array) -> Output:
        """Close each window at the very record that passes its end."""
        watermark, context, start = self._watermark, self._context, 0
        self._retract(int(times[0]))
        while True:
            yield from self._close_due()
            if start == len(times):
                return
            end, earliest, latest = watermark.read(times, start, context.hold, context.horizon)
            if end > start:
                self._add(batch.take(slice(start, end)), times[start:end], earliest, latest)
                yield from self._make_room()
            start = end

    def _retract(self, time: int) -> None:
        if (earlier := self._watermark.retracted_by(time)) is not None:
            self._open.reopen(earlier)

    def _add(self, batch: Batch, times: Array, earliest: int, latest: int) -> None:
        for start, rows in rows_by_pane(times, earliest, latest, self._timing.pane):
            self._add_to_pane(start, batch.take(rows), times[rows])

    def _make_room(self) -> Output:
        yield from self._plan.relieve()
        while len(self._open) > self._max_open():
            self._context.warn("too many windows are open, so the oldest close early", once=True)
            yield from self._open.close_until(self._open.next_end, partial=True)

    def _max_open(self) -> int:
        waiting = self._context.hold < self._watermark.clock.time and not self._context.live
        return self._timing.max_open + _PANES_IN_FLIGHT * waiting

    def _add_to_pane(self, start: int, batch: Batch, times: Array) -> None:
        context, watermark = self._context, self._watermark
        if watermark.is_late(start):
            context.tally.drop("late", len(batch))
            self._warn_of_late(int(times.min()))
            return
        if watermark.is_partly_late(start):
            context.tally.note("late_for_some_windows", len(batch))
            self._warn_of_late(int(times.min()))
        if start > watermark.clock.time and start not in self._open.panes and self._is_full_ahead():
            context.tally.drop("far_future", len(batch))
            context.warn("too many records are dated far ahead, and are dropped", once=True)
            return
        self._open.pane(start).add(batch)
        self.last_heard = context.now

    def _is_full_ahead(self) -> bool:
        return len(self._open) >= self._max_open() // 2

    def _warn_of_late(self, time: int) -> None:
        delay = max(self._reached, self._watermark.clock.time, self._watermark.closed_until) - time
        if (needed := rounded_up(delay)) > self._lateness_needed:
            self._lateness_needed = needed
            self._context.warn(
                f"records came up to {duration_text(delay)} late, after their window closed, and "
                f"are left out of it. Set the window's lateness to {duration_text(needed)} "
                "to keep them.",
                topic="late",
            )

    def _close_due(self) -> Output:
        return self._close_until(self._watermark.due(self._context.hold), passed=True)

    def _close_until(self, until: int, passed: bool = False) -> Output:
        """With `passed`, records have come that far, so the windows with none are closed too."""
        watermark = self._watermark
        if until < watermark.next_end:
            return
        self._reached = until + self._timing.lateness
        yield from self._open.close_until(until)
        if passed and (watermark.closed_until != INT64_MIN or not self._timing.empty):
            watermark.closed_until = until
