"""Answers for any range of a history, from the fewest stored spans that make it up."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import groupby

from streampipe.batch import Batch, Column
from streampipe.batch.arrays import INT64_MAX
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Duration, nanoseconds
from streampipe.component.context import log
from streampipe.component.durations import duration_text
from streampipe.component.spellings import as_list
from streampipe.errors import ConfigError, InputError
from streampipe.history.database import Database, Series, Span
from streampipe.history.regrouping import Regrouping
from streampipe.history.times import Moment, read_range
from streampipe.operators.windows.pane import Pane, window_columns


@dataclass
class Stretch:
    """Stored windows, merged."""

    start: int
    end: int
    covered: int
    """How much of that time has windows."""
    partial: bool
    pane: Pane


class History:
    """A file that a `history` sink writes. It can be read while that run goes on.

    `definition` chooses among the aggregates that have written to it, numbered from 1. By default
    it is the latest that has windows in the range.
    """

    def __init__(self, path: str | os.PathLike[str], definition: int | None = None) -> None:
        self.path = os.fspath(path)
        self._definition = definition

    def read(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        every: Duration | None = None,
        by: str | Sequence[str] | None = None,
        where: str | None = None,
        q: float | Sequence[float] | None = None,
    ) -> Iterator[Batch]:
        """The rows of `aggregate` for the range as one window, or for each step of `every`.

        A time is a `datetime`, epoch seconds, or text such as `02:10`, `yesterday` or `-2h`. Keys
        that `by` leaves out are merged, `where` is a condition on keys, and `q` replaces the
        quantiles. A row with gaps has `partial` and `covered`, the seconds that have windows.
        """
        with self.opened(start, end) as view:
            regrouping = Regrouping(view.series, None if by is None else as_list(by), where)
            if q is not None:
                regrouping.ask_for_quantiles(as_list(q))
            step, edges = view.step_of(every), list[int]()
            for found in view.stretches(view.start, view.end, step, regrouping):
                edges[1:] = [found.end] if edges else [found.start, found.end]
                yield from _rows(found, regrouping)
            if (start is not None and edges[0] != view.start) or (
                end is not None and edges[-1] != view.end
            ):
                log.info("the stored windows cover %s to %s", *map(time_text, edges))

    def extent(self) -> tuple[int, int]:
        """The start of the first stored window and the end of the last, in epoch nanoseconds."""
        with self.opened(None, None) as view:
            return view.start, view.end

    @contextmanager
    def opened(self, start: Moment | None, end: Moment | None) -> Iterator[View]:
        """The file as it is at this moment, whatever is written meanwhile."""
        with closing(Database(self.path, writable=False)) as db, db.transaction(writing=False):
            views = [View(db, series) for series in db.all_series()]
            if self._definition is not None:
                views = [view for view in views if view.series.id == self._definition]
            if not (views := [view for view in views if view.start < view.end]):
                chosen = "" if self._definition is None else f" of definition {self._definition}"
                raise InputError(f"{self.path} has no windows{chosen}")
            first, last = min(view.start for view in views), max(view.end for view in views)
            asked = read_range(start, end, first, last)
            for view in views:
                view.start = view.start if start is None else asked[0]
                view.end = view.end if end is None else asked[1]
            if not (found := [view for view in views if any(view.spans(*asked, None))]):
                raise InputError(
                    f"{self.path} has no windows from {time_text(asked[0])} to "
                    f"{time_text(asked[1])}. It has {time_text(first)} to {time_text(last)}."
                )
            if others := " or ".join(str(view.series.id) for view in found[1:]):
                log.warning(
                    "the aggregate was changed, and only definition %d is shown. This range has "
                    "other windows under --definition %s.",
                    *(found[0].series.id, others),
                )
            yield found[0]


class View:
    """One series of an open file, and the range in question: at first, all of it."""

    def __init__(self, database: Database, series: Series) -> None:
        self.series, self._db = series, database
        top = database.spans(series, len(series.widths) - 1, -INT64_MAX, INT64_MAX)
        first, last = next(self._leaves(top, 1), None), next(self._leaves(top, -1), None)
        self.start = first.covered[0][0] if first else 0
        self.end = last.covered[-1][1] if last else 0

    def step_of(self, every: Duration | None) -> int | None:
        try:
            step = None if every is None else nanoseconds(every)
        except ValueError as error:
            raise ConfigError(f"every: {error}") from None
        if step is not None and (not step or step % self.series.widths[0]):
            size = duration_text(self.series.widths[0])
            raise ConfigError(f"every must be a multiple of the stored windows, which are {size}")
        return step

    def step_for(self, length: int, count: int) -> int:
        """A step on stored edges that cuts `length` into about `count` parts."""
        widths = self.series.widths
        width = max(each for each in widths if each <= max(length // count, widths[0]))
        return max(round(length / count / width), 1) * width

    def spans(self, start: int, end: int, step: int | None) -> Iterator[Span]:
        """The widest that each lie within the range and one step. A rolled-up one may not."""
        level = len(self.series.widths) - 1
        pending = self._db.spans(self.series, level, self.series.start_of(level, start), end)[::-1]
        while pending:
            span = pending.pop()
            if span.start >= end or span.start + self.series.widths[span.level] <= start:
                continue
            if not span.stale:
                if not any(begin < end and start < until for begin, until in span.covered):
                    continue
                first, last = span.covered[0][0], span.covered[-1][1]
                fits = start <= first and last <= end
                fits &= not step or first // step == (last - 1) // step
                if fits or span.rolled_up or not span.level:
                    yield span
                    continue
            pending += self._db.children(self.series, span)[::-1]

    def stretches(
        self, start: int, end: int, step: int | None, regrouping: Regrouping
    ) -> Iterator[Stretch]:
        """One for each step that has windows, or with no `step` one in all."""
        reached = -INT64_MAX
        for number, spans in groupby(
            self.spans(start, end, step), lambda span: span.covered[0][0] // step if step else 0
        ):
            pane, partial, covered = regrouping.new_pane(), False, []
            for span in spans:
                state = self._db.state(self.series, span)
                pane, partial = regrouping.add(pane, state), partial or state.partial
                covered += span.covered
            length = sum(until - begin for begin, until in covered)
            found = Stretch(covered[0][0], covered[-1][1], length, partial, pane)
            if step:
                first = min(max(number * step, reached), found.start)
                found = replace(found, start=first, end=max((number + 1) * step, found.end))
            asked = max(start, number * step) if step else start
            until = min(end, (number + 1) * step) if step else end
            found.partial |= length < max(found.end, until) - min(found.start, asked)
            reached = found.end
            yield found

    def _leaves(self, spans: list[Span], direction: int) -> Iterator[Span]:
        for span in spans[::direction]:
            if span.stale:
                yield from self._leaves(self._db.children(self.series, span), direction)
            else:
                yield span


def _rows(found: Stretch, regrouping: Regrouping) -> Iterator[Batch]:
    length = found.end - found.start
    window = window_columns(found.start, found.end)
    for rows in regrouping.rows(found.pane, window, length / SECOND, found.partial):
        if found.covered < length and "covered" not in rows:
            seconds = Column.of([found.covered / SECOND] * len(rows))
            rows = rows.with_columns({"covered": seconds})
        yield rows
