"""Puts a window's rows, which may come in several batches, back together."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.times import SECOND
from streampipe.output.figures import figures, result_columns
from streampipe.output.window_rows import by_window, joined

# The parts of one window follow one another within milliseconds.
_QUIET_SECONDS = 0.25


@dataclass(eq=False)
class Window:
    """The heaviest rows of one window, heaviest first once it is whole."""

    identity: int | None
    parts: list[Batch] = field(default_factory=list)
    total_rows: int = 0
    arrived: float = 0.0
    """When its last rows came, on the monotonic clock."""

    @property
    def rows(self) -> Batch:
        return self.parts[0]

    @property
    def partial(self) -> bool:
        return "partial" in self.rows and any(self.rows["partial"].to_list())

    def time(self, name: str) -> float | None:
        """A column of times, such as `window_end`, in seconds since the epoch."""
        column = self.rows.get(name)[:1].as_times()
        return None if column.is_missing()[0] else int(column.values[0]) / SECOND


class WindowAssembler:
    """Hands each window of one input to `on_whole`, cut down to at most `max_rows`.

    Nothing marks a window's last row. It is whole when the next begins, or after a moment's quiet.
    """

    def __init__(self, schema: Schema, max_rows: int, on_whole: Callable[[Window], None]) -> None:
        self._keyed = bool(schema.keys)
        self._results = result_columns(schema)
        self._max_rows = max_rows
        self._on_whole = on_whole
        self._open: Window | None = None
        self._last: Window | None = None

    def add(self, batch: Batch) -> None:
        for identity, rows in by_window(batch):
            if self._open and self._open.identity != identity:
                self.settle(now=True)
            window = self._open = self._open or self._begin(identity)
            window.parts.append(rows if self._keyed else rows.take(slice(-1, None)))
            window.total_rows += len(rows) if self._keyed else 1
            window.arrived = time.monotonic()
            if not self._keyed:
                self.settle(now=True)
            elif sum(map(len, window.parts)) > 2 * self._max_rows:
                self._prune(window)

    def settle(self, now: bool = False) -> None:
        """Call before showing anything, and with `now` when the input has ended."""
        window = self._open
        if window and (now or time.monotonic() - window.arrived > _QUIET_SECONDS):
            self._open, self._last = None, window
            self._prune(window)
            self._on_whole(window)

    def _begin(self, identity: int | None) -> Window:
        last = self._last
        if self._keyed and last and last.identity == identity:  # the quiet was only a stall
            return Window(identity, [last.rows], last.total_rows)
        return Window(identity)

    def _prune(self, window: Window) -> None:
        rows = joined(window.parts)
        if len(rows) > 1:
            weights = self._weights(rows)
            if "overflow" in rows:  # it says that keys were lost, so it always stays
                weights[~rows["overflow"].is_missing()] = np.inf
            rows = rows.take(np.argsort(-weights, kind="stable")[: self._max_rows])
        window.parts = [rows]

    def _weights(self, rows: Batch) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        """The first result that is a plain number, or else the first figure of the first result."""
        columns = [rows.get(name) for name in self._results]
        for column in columns:
            if column.kind in (Kind.INTEGER, Kind.FLOAT):
                return np.where(column.is_missing(), -np.inf, column.values)
        results = columns[0].to_list() if columns else [None] * len(rows)
        firsts = (next(figures(result), None) for result in results)
        return np.array([first.value if first else -np.inf for first in firsts], np.float64)
