"""Tumbling and sliding windows of event time.

Time is cut into panes, and a window is the panes that it covers. A window closes when the event
clock passes its end by the allowed lateness. The clock moves record by record, so which records are
late does not depend on where batches split.
"""

from bisect import bisect_left, insort
from dataclasses import dataclass
from math import gcd
from typing import TYPE_CHECKING, Any

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array
from streampipe.batch.column import TIMES
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Operator, Output, State
from streampipe.operators.windows._clock import EventClock
from streampipe.operators.windows.pane import Pane, Plan, window_columns

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

# Replayed inputs join a batch at a time, and each record of a sparse one opens a pane that has to
# wait for the others. This is room for a few such batches.
_PANES_IN_FLIGHT = 1 << 18


@dataclass(frozen=True)
class Timing:
    """A window's options, in nanoseconds. Windows start at multiples of `slide`."""

    size: int
    slide: int
    lateness: int
    idle: int | None
    max_jump: int
    max_open: int

    @property
    def pane(self) -> int:
        return gcd(self.size, self.slide)

    def first_end_after(self, time: int) -> int:
        return ((time - self.size) // self.slide + 1) * self.slide + self.size


class TimeWindows(Operator):
    def __init__(self, plan: Plan, timing: Timing, time: str, states: "StateWriter | None") -> None:
        self._plan = plan
        self._states = states
        self._context = plan.context
        self._timing = timing
        self._time = time
        self._clock = EventClock(timing.max_jump)
        self._panes: dict[int, Pane] = {}  # by start
        self._starts: list[int] = []  # theirs, in order
        self._closed_until = INT64_MIN  # every window that ends by this time is closed
        self.last_heard = self._context.now
        # Set when silence closed a window on the word of a doubted record: its time, and
        # `_closed_until` from before, to go back to if the next record shows that it was wrong.
        self._on_trust: list[int] | None = None

    def process(self, batch: Batch) -> Output:
        batch, times = self._timed(batch)
        if self._on_trust and len(times):
            if times[0] < self._on_trust[0] - self._timing.max_jump:
                self._reopen(self._on_trust[1])
            self._on_trust = None
        start = 0
        while True:
            yield from self._close_by_clock()
            if start == len(times):
                return
            alarm = self._timing.first_end_after(self._closed_until) + self._timing.lateness
            if alarm > self._context.hold:
                alarm = INT64_MAX
            end, earliest, latest = self._clock.advance(
                times, start, min(alarm, INT64_MAX), self._context.horizon
            )
            if end > start:
                yield from self._add(
                    batch.take(slice(start, end)), times[start:end], earliest, latest
                )
            start = end

    def tick(self) -> Output:
        """After a silence, take event time to have gone on at the pace of the wall clock."""
        yield from self._close_by_clock()
        clock, timing = self._clock, self._timing
        silence = int((self._context.now - self.last_heard) * SECOND)
        if timing.idle is None or silence < timing.idle or not self._panes:
            return
        heard = clock.time
        if self._starts[0] > heard:  # all that is left was doubted
            heard = clock.last_suspect if clock.suspects else self._starts[0]
            self._on_trust = self._on_trust or [heard, self._closed_until]
        elif clock.suspects:
            silence = min(silence, timing.max_jump)
        until = min(heard + silence - timing.idle, self._context.hold) - timing.lateness
        yield from self._close_until(until)

    def flush(self, interrupted: bool) -> Output:
        yield from self._close_by_clock()
        closed_until = self._closed_until
        yield from self._close_until(None, partial=interrupted)
        self._reopen(closed_until)  # a finished run may be resumed when its input has grown

    def settled(self, hold: int) -> int:
        """No window that ends by this time is still to close, unless a record precedes `hold`."""
        passed = max(self._closed_until, hold - self._timing.lateness)
        return min(passed, self._next_end() - 1) if self._panes else passed

    def gauges(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"open_panes": len(self._panes)}
        if self._plan.by:
            figures["keys"] = max((pane.groups for pane in self._panes.values()), default=0)
        if self._clock.time != INT64_MIN:
            figures["event_time"] = time_text(self._clock.time)
        return figures

    def save(self) -> State:
        return {
            "clock": self._clock.save(),
            "closed_until": self._closed_until,
            "on_trust": self._on_trust,
            "panes": [[start, pane.save()] for start, pane in self._panes.items()],
            **({"states": self._states.save()} if self._states else {}),
        }

    def restore(self, state: State) -> None:
        self._clock.restore(state["clock"])
        self._closed_until, self._on_trust = state["closed_until"], state["on_trust"]
        self._panes = {start: Pane.restored(self._plan, pane) for start, pane in state["panes"]}
        self._starts = sorted(self._panes)
        if self._states:
            self._states.restore(state["states"])

    def _reopen(self, closed_until: int) -> None:
        self._closed_until = closed_until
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
        waiting_for_replay = self._context.hold < self._clock.time and not self._context.live
        return self._timing.max_open + _PANES_IN_FLIGHT * waiting_for_replay

    def _add_to_pane(self, start: int, batch: Batch) -> None:
        timing, context = self._timing, self._context
        next_end = timing.first_end_after(self._closed_until)
        if start < next_end - timing.size:
            context.tally.drop("late", len(batch))
            context.warn(
                "records came after their window closed, and are dropped. "
                "Allow more lateness, or put a reorder first.",
                once=True,
            )
            return
        if timing.first_end_after(start) < next_end:
            context.tally.note("late_for_some_windows", len(batch))
        if start not in self._panes:
            if start > self._clock.time and len(self._panes) >= self._max_open() // 2:
                context.tally.drop("far_future", len(batch))
                context.warn("too many records are dated far ahead, and are dropped", once=True)
                return
            self._panes[start] = Pane(self._plan)
            insort(self._starts, start)
        self._panes[start].add(batch)
        self.last_heard = context.now

    def _close_by_clock(self) -> Output:
        until = min(self._clock.time, self._context.hold) - self._timing.lateness
        if until >= self._timing.first_end_after(self._closed_until):
            yield from self._close_until(until)
            self._closed_until = until

    def _next_end(self) -> int:
        """The end of the first open window that has any records. Empty ones are never visited."""
        return self._timing.first_end_after(max(self._starts[0], self._closed_until))

    def _close_until(self, until: int | None, partial: bool = False) -> Output:
        timing = self._timing
        while self._panes and (until is None or self._next_end() <= until):
            end = self._closed_until = self._next_end()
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
