"""Gives scanned records their `ts`, by the same rules from a file, a pipe or a socket."""

import math
import time

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.component import Context
from streampipe.component.parser import Rules
from streampipe.errors import printable
from streampipe.formats.text import fields, time_field
from streampipe.formats.text.scan import Refused, Scan

_SECONDS_BETWEEN_LOOKS = 1.0


class RecordTimes:
    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        self.field = rules.time
        self.clock_field = ""
        """The time of day, if `field` has only the date."""
        self._context, self._origin, self._rules = context, origin, rules
        self._next_look = 0.0

    @property
    def still_looking(self) -> bool:
        """A live stream with no time is read whole now and then, as it may begin with a banner."""
        untimed = self._rules.live and not self.field and self.wanted
        return untimed and time.monotonic() >= self._next_look

    @property
    def wanted(self) -> bool:
        return self._rules.time is not None or "ts" in self._context.wanted

    def names(self) -> list[str]:
        """The fields that may hold a record's time."""
        usual = time_field.USUAL_NAMES if self.wanted and not self._rules.time else ()
        return [*usual, *filter(None, [self.field, self.clock_field])]

    def column(self, scan: Scan, first: bool, refused: list[Refused]) -> Column | None:
        """None if no record has a time."""
        known, column = self.field, None
        name = self._find(scan, first)
        if name and name in scan.cells:
            if first or not known:
                self._find_clock(scan, name)
            named = "ts" in self._context.wanted.names or self._rules.time is not None
            column = self.read(scan, name, named, refused)
        elif not self.field and (first or self.still_looking):
            self._point_out_time(scan)
        if scan.notation.typed and self.field and not self._rules.time:
            for other in time_field.candidates(scan.cells.keys() - {name}):
                if column is None or column.missing is not None:
                    column = self._filled(column, scan, other)
        return column

    def read(self, scan: Scan, name: str, named: bool, refused: list[Refused]) -> Column:
        cells = scan.whole(name)
        joined = name == self.field and self.clock_field in scan.cells.keys() - {""}
        clocks = scan.whole(self.clock_field) if joined else None
        scan.notation.interpret(cells)
        column, wrong = fields.column_of(
            Kind.TIME, *time_field.to_times(cells, self._rules, clocks)
        )

        def problem(row: int) -> str:
            if clocks is not None and not time_field.is_clock(clock := clocks.spelling(row)):
                return f'"{self.clock_field}" is {clock!r:.60}, which is not a time of day'
            return time_field.time_refusal(name, cells.spelling(row), self._rules)

        if wrong is not None:
            refused.append(Refused("bad_time", wrong, problem, named))
        return column

    def _find(self, scan: Scan, first: bool) -> str:
        if self.field is None:
            for name in time_field.candidates(scan.cells):
                if not scan.notation.typed:
                    scan.notation.interpret(scan.whole(name))
                if time_field.looks_like_times(name, scan.whole(name), self._rules):
                    self.field = name
                    return name
            return self._unreadable(scan)
        if first and self.field not in scan.cells:
            self._context.warn(
                f'{self._origin}: no record so far has the time field "{self.field}". '
                f"Fields seen: {printable(', '.join(scan.cells)):.2000}.",
                topic="time field",
                once=True,
            )
        return self.field

    def _unreadable(self, scan: Scan) -> str:
        """Where a time is needed, dates that cannot be read are bad lines, and say why."""
        if "ts" not in self._context.wanted.names:
            return "ts" if self._rules.live else ""
        names = time_field.candidates(scan.cells)
        records = scan.first_records() if names else []
        dated = (n for n in names if any(time_field.is_date(each.get(n, "")) for each in records))
        return next(dated, "ts")

    def _filled(self, column: Column | None, scan: Scan, other: str) -> Column | None:
        """Programs that share a socket or a file may each have their own name for the time."""
        if not time_field.looks_like_times(other, scan.whole(other), self._rules):
            return column
        found, _ = fields.column_of(Kind.TIME, *time_field.to_times(scan.whole(other), self._rules))
        if column is None:
            return found
        times = np.where(column.is_missing(), found.values, column.values)
        missing = column.is_missing() & found.is_missing()
        return Column(Kind.TIME, times, missing if missing.any() else None)

    def _point_out_time(self, scan: Scan) -> None:
        wanted = self._context.wanted
        if not (self._rules.live or "ts" in wanted.names or wanted.measures_all):
            return
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        if advice := time_field.overlooked_time(scan.first_records()):
            self._next_look = math.inf
            result = "gets the time at which it arrived" if self._rules.live else "has no time"
            self._context.warn(
                f"{self._origin}: each record {result}. {printable(advice)}.",
                topic="time field",
                once=True,
            )

    def _find_clock(self, scan: Scan, date: str) -> None:
        clocks = [
            name
            for record in scan.first_records()
            for name in time_field.clocks_beside(record.get(date, ""), record, self._rules)
        ]
        self.clock_field = next((n for n in clocks if n.lower() in time_field.CLOCK_NAMES), "")
        if clocks and not self.clock_field:
            self._context.warn(
                f'{self._origin}: "{printable(date)}" has only dates, so each record is at '
                f'midnight. If "{printable(clocks[0])}" is its time of day, name it "time".',
                once=True,
            )
