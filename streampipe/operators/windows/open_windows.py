"""The panes of the windows that are open, and the rows that they give when they close.

Time is cut into panes, and a window is the panes that it covers.
"""

from bisect import bisect_left, bisect_right, insort
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import INT64_MIN, Array
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Output, State
from streampipe.event_time import Timing, Watermark
from streampipe.operators.windows.coverage import Coverage
from streampipe.operators.windows.pane import Pane, window_columns
from streampipe.operators.windows.plan import Plan
from streampipe.operators.windows.sliding import SlidingWindows

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

MAX_EMPTY_WINDOWS = 10_000


class OpenWindows:
    """It closes windows when it is told to, and keeps `watermark.closed_until` in step."""

    def __init__(
        self, plan: Plan, timing: Timing, watermark: Watermark, states: "StateWriter | None"
    ) -> None:
        self.panes: dict[int, Pane] = {}
        """By start."""
        self.coverage = Coverage()
        self._starts: list[int] = []  # in order
        self._plan, self._timing, self._watermark, self._states = plan, timing, watermark, states
        self._sliding = SlidingWindows(plan, timing)

    def __len__(self) -> int:
        return len(self._starts)

    @property
    def first_pane(self) -> int | None:
        return self._starts[0] if self._starts else None

    @property
    def next_end(self) -> int:
        """The end of the first open window that has any records."""
        return self._timing.first_end_after(max(self._starts[0], self._watermark.closed_until))

    def panes_until(self, time: int) -> int:
        return bisect_right(self._starts, time)

    def pane(self, start: int) -> Pane:
        if start not in self.panes:
            self.put(start, Pane(self._plan))
        self._sliding.note_change(start)
        return self.panes[start]

    def put(self, start: int, pane: Pane) -> None:
        self.panes[start] = pane
        insort(self._starts, start)
        self._sliding.note_change(start)

    def take_panes(self) -> dict[int, Pane]:
        panes, self.panes, self._starts = self.panes, {}, []
        self._sliding.forget()
        return panes

    def close_until(self, until: int, partial: bool = False) -> Output:
        """Close the windows that end by `until`, and with `empty` those that have no records."""
        while self.panes and self.next_end <= until:
            yield from self._close_empty(self.next_end - 1, partial)
            yield from self._close_next(partial)
        yield from self._close_empty(until, partial)

    def close_all(self, partial: bool, empty_too: bool = True) -> Output:
        while self.panes:
            if empty_too:
                yield from self._close_empty(self.next_end - 1, partial)
            yield from self._close_next(partial)

    def reopen(self, closed_until: int) -> None:
        self._watermark.closed_until = closed_until
        self.coverage.reopen()
        self._sliding.forget()
        if self._states:
            self._states.next_round()

    def save(self) -> dict[str, State]:
        return {
            "panes": [[start, pane.save()] for start, pane in self.panes.items()],
            "coverage": self.coverage.save(),
            **({"states": self._states.save()} if self._states else {}),
        }

    def restore(self, state: State) -> None:
        self.panes = {start: Pane.restored(self._plan, pane) for start, pane in state["panes"]}
        self._starts = sorted(self.panes)
        if "coverage" in state:
            self.coverage.restore(state["coverage"])
        if self._states and "states" in state:
            self._states.restore(state["states"])

    def _close_next(self, partial: bool) -> Output:
        timing = self._timing
        end = self._watermark.closed_until = self.next_end
        start = end - timing.size
        window = self.panes[self._starts[0]]
        if timing.size != timing.slide:
            covered = self._starts[: bisect_left(self._starts, end)]
            window = yield from self._sliding.window(self.panes, covered, end)
        while self._starts and self._starts[0] < start + timing.slide:
            del self.panes[self._starts.pop(0)]
        if not self.panes:
            self._sliding.forget()
        yield from self._emit(window, start, partial)

    def _emit(self, window: Pane, start: int, partial: bool) -> Output:
        end = start + self._timing.size
        partial = partial or self.coverage.is_partial(start, end)
        self.coverage.note_emitted(start, end)
        if self._states:
            yield from self._states.write(window, window=(start, end), partial=partial)
            if self._states.replaces_rows:
                return
        yield from window.results(window_columns(start, end), (end - start) / SECOND, partial)

    def _close_empty(self, until: int, partial: bool) -> Output:
        """None of the open windows that end by `until` has any records."""
        timing, watermark = self._timing, self._watermark
        if not timing.empty or watermark.closed_until == INT64_MIN or until < watermark.next_end:
            return
        count = (until - watermark.next_end) // timing.slide + 1
        first = watermark.next_end - timing.size
        watermark.closed_until = watermark.next_end + (count - 1) * timing.slide
        if count > MAX_EMPTY_WINDOWS:
            self._plan.context.tally.note("empty_windows_skipped", count - MAX_EMPTY_WINDOWS)
            self._plan.context.warn(
                f"the {count:,} windows from {time_text(first)} have no records. "
                f"Only the first {MAX_EMPTY_WINDOWS:,} give rows.",
                topic="empty",
            )
        starts = [first + n * timing.slide for n in range(min(count, MAX_EMPTY_WINDOWS))]
        if self._states:
            for start in starts:
                yield from self._emit(Pane(self._plan), start, partial)
            return
        is_partial = self.coverage.is_partial
        for short, run in groupby(starts, lambda at: partial or is_partial(at, at + timing.size)):
            yield from self._empty_rows(np.array(list(run), np.int64), short)
        self.coverage.note_emitted(starts[0], starts[-1] + timing.size)

    def _empty_rows(self, starts: Array, partial: bool) -> Output:
        """They differ only in their times, so one row is made and repeated."""
        size = self._timing.size
        times = {"window_start": starts, "window_end": starts + size}
        for row in Pane(self._plan).results(window_columns(0, size), size / SECOND, partial):
            self._plan.context.tally.produced += len(starts) - 1
            yield row.take(np.zeros(len(starts), np.intp)).with_columns(
                {name: Column(Kind.TIME, values) for name, values in times.items()}
            )
