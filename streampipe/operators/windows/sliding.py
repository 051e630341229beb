"""Sliding windows at a fixed number of merges each, however many panes they cover.

Time is cut at the multiples of the window's size, so a window has one cut in it. The panes after
the cut are the `head`, which gains one at each step. Those before it are the `tail`, which loses
one, so the tails of all the windows of one cut are made together, from the shortest to the longest.
This is the two-stacks algorithm of Tangwongsan, Hirzel and Schneider. Of n tails only about 2√n are
held at once: every √n-th, and those between the next two.

How a window is put together depends only on its times, so what is held here need not be saved.
"""

from bisect import bisect_left
from collections.abc import Mapping
from functools import partial
from math import isqrt

from streampipe.batch.arrays import INT64_MIN
from streampipe.event_time import Timing
from streampipe.operators.windows.background import Steps, Task
from streampipe.operators.windows.pane import Pane
from streampipe.operators.windows.plan import Plan

# Up to this many panes, merging them all is no more work.
_FEW_PANES = 4


class SlidingWindows:
    def __init__(self, plan: Plan, timing: Timing) -> None:
        self._plan, self._size = plan, timing.size
        panes = timing.size // timing.pane
        # A tail takes its panes last first, which a user's own metric may not allow for.
        self._reuses = plan.compiled and panes > _FEW_PANES
        self._stride = isqrt(panes)
        self._last_entries = 0
        self.forget()

    def forget(self) -> None:
        self._cut = self._head_end = INT64_MIN
        self._head: Pane | None = None
        self._tails: list[tuple[int, Pane]] = []  # each with its first pane's start, longest last

    def note_change(self, start: int) -> None:
        """The pane at `start` is about to get more records."""
        if start < self._cut:
            self._tails = [(first, tail) for first, tail in self._tails if first > start]
        elif start < self._head_end:
            self._head, self._head_end = None, self._cut

    def window(self, panes: Mapping[int, Pane], starts: list[int], end: int) -> Steps[Pane]:
        """A new pane with those at `starts`, which are all that the window ending at `end` has."""
        expected = self._last_entries + panes[starts[-1]].entries
        merging = Task(partial(self._merged, panes, starts, end), self._plan.is_long(expected))
        window = yield from merging.steps()
        self._last_entries = window.entries
        return window

    def _merged(self, panes: Mapping[int, Pane], starts: list[int], end: int) -> Pane:
        if self._reuses:
            cut = (end - 1) // self._size * self._size
            if cut != self._cut or end <= self._head_end:
                self.forget()
                self._cut = self._head_end = cut
            window = self._tail(panes, starts)
            for start in starts[bisect_left(starts, self._head_end) :]:
                self._head = self._head or Pane(self._plan)
                self._head.absorb(panes[start])
            self._head_end = end
            if self._head:
                window.absorb(self._head)
            if not window.overflowed:  # or which keys have rows would depend on the cut
                return window
        return Pane.merged(self._plan, [panes[start] for start in starts])

    def _tail(self, panes: Mapping[int, Pane], starts: list[int]) -> Pane:
        """The caller may change it."""
        tails = self._tails
        while tails and tails[-1][0] < starts[0]:
            tails.pop()
        if tails and tails[-1][0] == starts[0]:
            return tails.pop()[1]
        lacking = starts[: bisect_left(starts, tails[-1][0] if tails else self._cut)]
        stride = self._stride if len(lacking) > self._stride else 1
        tail = tails[-1][1].copy() if tails else Pane(self._plan)
        for place in reversed(range(len(lacking))):
            tail.absorb(panes[lacking[place]])
            if place and place % stride == 0:
                tails.append((lacking[place], tail))
                tail = tail.copy()
        return tail
