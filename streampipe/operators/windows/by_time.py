"""Tumbling and sliding windows of event time.

Time is cut into panes, and a window is the panes that it covers. event_time.py decides when one
closes.
"""

from bisect import bisect_left, insort
from typing import TYPE_CHECKING, Any

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN, Array
from streampipe.batch.kinds import TIMES
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Operator, Output, State
from streampipe.event_time import Timing, Watermark
from streampipe.operators.windows.pane import Pane, Plan, window_columns

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

# Replayed inputs join a batch at a time, and each record of a sparse one opens a pane that has to
# wait for the others. This is room for a few such batches.
_PANES_IN_FLIGHT = 1 << 18


class TimeWindows(Operator):
    def __init__(self, plan: Plan, timing: Timing, time: str, states: "StateWriter | None") -> None:
        self._plan = plan
        self._states = states
        self._context = plan.context
        self._timing = timing
        self._time = time
        self._watermark = Watermark(timing)
        self._panes: dict[int, Pane] = {}  # by start
        self._starts: list[int] = []  # theirs, in order
        self.last_heard = self._context.now

    def process(self, batch: Batch) -> Output:
        batch, times = self._timed(batch)
        watermark, context = self._watermark, self._context
        if len(times) and (earlier := watermark.retracted_by(times[0])) is not None:
            self._reopen(earlier)
        start = 0
        while True:
            yield from self._close_by_clock()
            if start == len(times):
                return
            end, earliest, latest = watermark.read(times, start, context.hold, context.horizon)
            if end > start:
                yield from self._add(
                    batch.take(slice(start, end)), times[start:end], earliest, latest
                )
            start = end

    def tick(self) -> Output:
        yield from self._close_by_clock()
        if self._panes:
            silence = int((self._context.now - self.last_heard) * SECOND)
            until = self._watermark.due_after_silence(silence, self._starts[0], self._context.hold)
            if until is not None:
                yield from self._close_until(until)

    def flush(self, interrupted: bool) -> Output:
        yield from self._close_by_clock()
        closed_until = self._watermark.closed_until
        yield from self._close_until(None, partial=interrupted)
        self._reopen(closed_until)  # a finished run may be resumed when its input has grown

    def settled(self, watermark: int) -> int:
        """No window that ends by this time is still to close, given the input's watermark."""
        passed = max(self._watermark.closed_until, watermark - self._timing.lateness)
        return min(passed, self._next_end() - 1) if self._panes else passed

    def gauges(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"open_panes": len(self._panes)}
        if self._plan.by:
            figures["keys"] = max((pane.groups for pane in self._panes.values()), default=0)
        if self._watermark.clock.time != INT64_MIN:
            figures["event_time"] = time_text(self._watermark.clock.time)
        return figures

    def save(self) -> State:
        return {
            **self._watermark.save(),
            "panes": [[start, pane.save()] for start, pane in self._panes.items()],
            **({"states": self._states.save()} if self._states else {}),
        }

    def restore(self, state: State) -> None:
        self._watermark.restore(state)
        self._panes = {start: Pane.restored(self._plan, pane) for start, pane in state["panes"]}
        self._starts = sorted(self._panes)
        if self._states:
            self._states.restore(state["states"])

    def _reopen(self, closed_until: int) -> None:
        self._watermark.closed_until = closed_until
        if self._states:
            self._states.next_round()

    def _timed(self, batch: Batch) -> tuple[Batch, Array]:
        column = batch.get(self._time, TIMES).as_times()
        if (untimed := column.unusable()) is not None:
            self._context.tally.drop("no_time", int(untimed.sum()))
            self._context.warn(
                f'records with no time in "{self._time}" are in no window', once=True
            )
            batch, column = batch.take(~untimed), column[~untimed]
        return batch, np.ascontiguousarray(column.values)

    def _add(self, batch: Batch, times: Array, earliest: int, latest: int) -> Output:
        width = self._timing.pane
        if earliest // width == latest // width:
            self._add_to_pane(earliest // width * width, batch)
        else:
            panes = times // width
            order = np.argsort(panes, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(panes[order])) + 1):
                self._add_to_pane(int(panes[rows[0]]) * width, batch.take(rows))
        while len(self._panes) > self._max_open():
            self._context.warn("too many windows are open, so the oldest close early", once=True)
            yield from self._close_until(self._next_end(), partial=True)

    def _max_open(self) -> int:
        waiting_for_replay = (
            self._context.hold < self._watermark.clock.time and not self._context.live
        )
        return self._timing.max_open + _PANES_IN_FLIGHT * waiting_for_replay

    def _add_to_pane(self, start: int, batch: Batch) -> None:
        context = self._context
        if self._watermark.is_late(start):
            context.tally.drop("late", len(batch))
            context.warn(
                "records came after their window closed, and are dropped. "
                "Allow more lateness, or put a reorder first.",
                once=True,
            )
            return
        if self._watermark.is_partly_late(start):
            context.tally.note("late_for_some_windows", len(batch))
        if start not in self._panes:
            if start > self._watermark.clock.time and len(self._panes) >= self._max_open() // 2:
                context.tally.drop("far_future", len(batch))
                context.warn("too many records are dated far ahead, and are dropped", once=True)
                return
            self._panes[start] = Pane(self._plan)
            insort(self._starts, start)
        self._panes[start].add(batch)
        self.last_heard = context.now

    def _close_by_clock(self) -> Output:
        if (until := self._watermark.due(self._context.hold)) is not None:
            yield from self._close_until(until)
            self._watermark.closed_until = until

    def _next_end(self) -> int:
        """The end of the first open window that has any records. Empty ones are never visited."""
        return self._timing.first_end_after(max(self._starts[0], self._watermark.closed_until))

    def _close_until(self, until: int | None, partial: bool = False) -> Output:
        timing = self._timing
        while self._panes and (until is None or self._next_end() <= until):
            end = self._watermark.closed_until = self._next_end()
            start = end - timing.size
            covered = [self._panes[at] for at in self._starts[: bisect_left(self._starts, end)]]
            window = covered[0] if timing.size == timing.slide else Pane.merged(self._plan, covered)
            while self._starts and self._starts[0] < start + timing.slide:
                del self._panes[self._starts.pop(0)]
            if self._states:
                yield self._states.write(window, window=(start, end), partial=partial)
                if self._states.replaces_rows:
                    continue
            yield from window.results(window_columns(start, end), timing.size / SECOND, partial)
