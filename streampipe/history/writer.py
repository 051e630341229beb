"""Stores each window once, keeps the coarser levels up to date, and removes what is too old.

A span is always merged afresh from its children, in order, so what is stored does not depend on
when a run was stopped.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from time import time_ns

from streampipe.batch.times import DAY, SECOND, time_text
from streampipe.component import Context
from streampipe.component.state import pack
from streampipe.errors import InputError
from streampipe.history.database import Database, Series, Span, joined
from streampipe.operators.windows.merged_window import MergedWindow, aggregate_of
from streampipe.window_state import WindowState

_FIVE_MINUTES, _HOUR = 300 * SECOND, 3600 * SECOND
_FIVE_MINUTES_KEPT = 30 * DAY
# Ages count from the newest window that has company. A few with wrong dates have none.
_NEWEST_LOOKED_AT, _COMPANY = 64, 4
_LATEST = 2**63 - 4 * DAY


@dataclass(frozen=True)
class Retention:
    """In nanoseconds, and bytes."""

    keep: int | None
    detail: int
    max_bytes: int | None


class Writer:
    def __init__(self, database: Database, retention: Retention, context: Context) -> None:
        self._db, self._retention, self._context = database, retention, context
        self._series: Series | None = None
        self._last_start: int | None = None

    def store(self, state: WindowState) -> None:
        aggregate_of(state)
        if state.window is None:
            raise InputError("a history needs windows of time. Give the aggregate a window.")
        size, slide = (state.definition["window"][name] for name in ("size", "slide"))
        if size % slide:
            raise InputError("a history needs a window whose size is a multiple of its slide")
        start = state.window[0]
        if start % size:  # the others already hold each record once
            self._context.tally.drop("filtered")
        elif abs(start) + size > _LATEST:
            self._context.tally.drop("far_future")
        else:
            self._make_ready(state, start)
            with self._db.transaction(writing=True):
                self._add(state, start)

    def finish(self) -> None:
        if self._series:
            self._maintain(self._series, None)

    def _make_ready(self, state: WindowState, start: int) -> None:
        series, last, self._last_start = self._series, self._last_start, start
        if not series or series.definition != state.definition:
            self.finish()
            with self._db.transaction(writing=True):
                self._series = self._series_of(state)
            return
        level = min(1, len(series.widths) - 1)
        if last is not None and series.start_of(level, last) != series.start_of(level, start):
            self._maintain(series, start)

    def _series_of(self, state: WindowState) -> Series:
        known = self._db.all_series()
        series = next((each for each in known if each.definition == state.definition), None)
        if series is None:
            if known:
                self._context.warn(
                    f"the aggregate differs from the one in {self._db.path}. The old windows "
                    "stay, and the new ones are kept apart from them."
                )
            text = json.dumps(state.definition)
            [[number]] = self._db.execute("SELECT coalesce(max(id), 0) + 1 FROM series")
            self._db.execute("INSERT INTO series VALUES (?, ?, 0)", number, text)
            series = Series(number, state.definition)
        self._db.execute(
            "UPDATE series SET used = (SELECT max(used) FROM series) + 1 WHERE id = ?", series.id
        )
        return series

    def _add(self, state: WindowState, start: int) -> None:
        series, window = self._series, state.window
        assert series
        assert window
        path = [self._db.span(series, level, start) for level in range(len(series.widths))]
        span, result = next((each for each in path if each and each.rolled_up), path[0]), state
        if span is None:
            span = Span(0, start, [window], [state.identity])
        elif span.level and any(begin <= start < end for begin, end in span.covered):
            self._context.tally.drop("duplicate")
            return
        elif span.level:
            span.covered = joined([*span.covered, window])
            result = self._merged(series, span, [self._db.state(series, span), state])
        elif not (chosen := self._reconciled(series, span, state)):
            return
        else:
            result = chosen
        self._db.put(series, span, result)
        self._mark_stale(series, span.level, start)

    def _reconciled(self, series: Series, span: Span, state: WindowState) -> WindowState | None:
        """What to store for a window that is there already, or None to leave it."""
        stored = self._db.state(series, span)
        if state.identity in span.runs:  # it is sent again after a crash
            is_rest = False
        elif any(run.startswith(f"{state.run}/") for run in span.runs):
            is_rest = True  # the same run has closed the window again, with other records
        else:  # a restart cuts a live window in two
            is_rest = self._context.live and stored.partial and state.partial
            is_rest &= state.pane != stored.pane or self._cannot_be_a_copy(span)
        if is_rest:
            span.runs.append(state.identity)
            return self._merged(series, span, [stored, state])
        if stored.records != state.records and not (stored.partial or state.partial):
            self._context.warn(
                f"the window at {time_text(span.start)} is stored already, with another number of "
                "records. Only the larger one is kept. To add them up, give all the rotated files "
                "to one run, or put a merge after several probes.",
                topic="differs",
            )
        if (state.records, not state.partial) > (stored.records, not stored.partial):
            span.runs = [state.identity]
            return state
        self._context.tally.drop("duplicate")
        return None

    def _cannot_be_a_copy(self, span: Span) -> bool:
        """A socket never gives its records again, so equal halves of a window are chance."""
        assert self._series
        is_recent = time_ns() < span.start + self._series.widths[0] + _HOUR
        return is_recent and not self._context.resumable

    def _mark_stale(self, series: Series, level: int, time: int) -> None:
        for above in range(level + 1, len(series.widths)):
            span = self._db.span(series, above, time)
            if not (span and span.stale):
                self._db.put(series, Span(above, series.start_of(above, time), [], []), None)

    def _merged(self, series: Series, span: Span, states: Iterable[WindowState]) -> WindowState:
        states, width = iter(states), series.widths[span.level]
        first = next(states)
        merged = MergedWindow(first, Context())
        merged.add(first)
        for state in states:
            merged.add(state)
        merged.pane.settle()
        return replace(
            first,
            definition=series.definition | {"window": {"size": width, "slide": width}},
            window=(span.start, span.start + width),
            records=merged.pane.records,
            partial=merged.partial,
            pane=pack(merged.pane.save()),
        )

    def _maintain(self, series: Series, filling: int | None) -> None:
        """The spans around `filling` are left stale, since more windows are coming for them."""
        with self._db.transaction(writing=True):
            newest = self._newest(series)
            if keep := self._retention.keep:
                step = max((w for w in series.widths if w <= keep // 24), default=series.widths[0])
                self._remove_before(series, (newest - keep) // step * step)
            self._refresh(series, filling)
            self._roll_up(series, newest)
            if self._cap_size():
                self._refresh(series, filling)
        self._db.release_free_pages()

    def _newest(self, series: Series) -> int:
        rows = self._db.execute(
            "SELECT start FROM spans WHERE series = ? AND level = 0 ORDER BY start DESC LIMIT ?",
            *(series.id, _NEWEST_LOOKED_AT),
        )
        starts, near = [start for [start] in rows], max(_HOUR, 10 * series.widths[0])
        for start, earlier in zip(starts, starts[_COMPANY:], strict=False):
            if start - earlier <= near:
                return int(start + series.widths[0])
        return int(starts[min(2 * _COMPANY, len(starts) - 1)]) if starts else -_LATEST

    def _refresh(self, series: Series, filling: int | None) -> None:
        for level, start in self._db.execute(
            "SELECT level, start FROM spans INDEXED BY stale WHERE series = ? AND state IS NULL "
            "ORDER BY level, start",
            series.id,
        ):
            if filling is not None and series.start_of(level, filling) == start:
                continue
            span = Span(level, start, [], [])
            if not (children := self._db.children(series, span)):
                self._delete(series, level, start, start)
                continue
            span.covered = joined([each for child in children for each in child.covered])
            states = (self._db.state(series, child) for child in children)
            self._db.put(series, span, self._merged(series, span, states))

    def _roll_up(self, series: Series, newest: int) -> None:
        detail = self._retention.detail
        for level, width in enumerate(series.widths[:-1]):
            if level and width >= _HOUR * 0.75:
                return
            age = max(detail, _FIVE_MINUTES_KEPT) if level and width > _FIVE_MINUTES / 2 else detail
            [[oldest]] = self._db.execute(
                "SELECT min(start) FROM spans WHERE series = ? AND level = ?", series.id, level
            )
            if oldest is None:
                continue
            first, end = (
                series.start_of(level + 1, oldest),
                series.start_of(level + 1, newest - age),
            )
            for span in self._db.spans(series, level + 1, first, end):
                if not (span.stale or span.rolled_up):
                    last = span.start + series.widths[level + 1] - 1
                    self._delete(series, level, span.start, last)
                    self._db.execute(
                        "UPDATE spans SET rolled_up = 1 "
                        "WHERE series = ? AND level = ? AND start = ?",
                        *(series.id, span.level, span.start),
                    )

    def _cap_size(self) -> bool:
        """Whether it removed anything. It never removes the last window."""
        removed, most = False, self._retention.max_bytes
        while most and self._db.size() > most:
            leaves = self._db.execute(
                "SELECT start, series, level FROM spans WHERE level = 0 OR rolled_up "
                "ORDER BY start LIMIT 2"
            )
            if len(leaves) < 2:
                break
            start, number, level = leaves[0]
            series = next(each for each in self._db.all_series() if each.id == number)
            self._remove_before(series, start + series.widths[level])
            removed = True
        if removed:
            self._context.warn("it has reached max_mb, so the oldest windows go", once=True)
        return removed

    def _remove_before(self, series: Series, time: int) -> None:
        for level, width in enumerate(series.widths):
            if time - width > -_LATEST and self._delete(
                series, level, -_LATEST - DAY, time - width
            ):
                # Only the last of them can have a parent that outlasts it.
                for above in range(level + 1, len(series.widths)):
                    span = self._db.span(series, above, time - 1)
                    if span and not (span.stale or span.rolled_up):
                        self._db.put(series, span, None)

    def _delete(self, series: Series, level: int, first: int, last: int) -> bool:
        self._db.execute(
            "DELETE FROM spans WHERE series = ? AND level = ? AND start BETWEEN ? AND ?",
            *(series.id, level, first, last),
        )
        return bool(self._db.execute("SELECT changes()")[0][0])
