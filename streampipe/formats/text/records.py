"""Makes records of scanned lines: each wanted field gets its kind, and each record its time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import Array
from streampipe.component import Context, State, Wanted
from streampipe.component.parser import Rules
from streampipe.errors import printable
from streampipe.formats.text import fields, time_field
from streampipe.formats.text._cells import Cells
from streampipe.formats.text.fields import DECLARED, Notation

# Field names can be data, such as ids. Past this many, a new one's kind is decided for each batch.
MAX_KINDS = 4096
# The first row may hold units, or have gaps.
_ROWS_FOR_A_CLOCK = 16


@dataclass
class Scan:
    """A run of lines, cut into cells."""

    lines: Array
    verdicts: Array
    """For each line: 0 for a record, -1 for one to pass over, and else a mistake of the format."""
    cells: dict[str, Cells]
    notation: Notation
    declared: Mapping[str, Kind] = field(default_factory=dict)


class Refused(NamedTuple):
    """Values of one field that are not what the field holds."""

    reason: str
    rows: Array
    problem: Callable[[int], str]
    spoils_line: bool
    """Whether the pipeline names the field. If not, only the value is left out."""


class RecordMaker:
    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        self.time_field = rules.time
        self.begun = False
        self._clock_field = ""
        self._context, self._origin, self._rules = context, origin, rules
        self._declared = {name: DECLARED[kind] for name, kind in rules.types.items()}

    @property
    def _wanted(self) -> Wanted:
        return self._context.wanted

    @property
    def _timed(self) -> bool:
        return self._rules.time is not None or "ts" in self._wanted

    @property
    def everything(self) -> bool:
        """The first lines are read whole, to find the time and to list what is there."""
        return self._wanted.everything or not self.begun

    def names(self) -> list[str]:
        """The fields to scan, when not `everything`."""
        times = (
            [self.time_field] if self.time_field else time_field.USUAL_NAMES if self._timed else []
        )
        return sorted(self._wanted.names.union(times, filter(None, [self._clock_field])))

    def columns(self, scan: Scan) -> tuple[dict[str, Column], list[Refused]]:
        """A row for each line, whatever its verdict."""
        columns: dict[str, Column] = {}
        refused: list[Refused] = []
        known = self.time_field
        if self._timed and (name := self._find_time(scan)) and name in scan.cells:
            named = "ts" in self._wanted.names or self._rules.time is not None
            if not (self.begun and known):
                self._find_clock(scan, name)
            columns["ts"] = self._times(scan, name, named, refused)
        # The warning about a field that no record has lists the fields of the batches.
        listing = not self.begun and not self._wanted.names <= {*scan.cells, *columns}
        for name in scan.cells:
            if name not in columns and (listing or name in self._wanted):
                named = name in self._wanted.names
                kind = self._declared.get(name) or scan.declared.get(name)
                faults = refused if name in self._wanted else []
                columns[name] = self._column(scan, name, kind, named, faults)
        self.begun = True
        return columns, refused

    def save(self) -> State:
        kinds = [[name, kind.name] for name, kind in self._rules.kinds.items()]
        return [self.time_field, self.begun, kinds, self._clock_field]

    def restore(self, state: State) -> None:
        found, self.begun, kinds, *clock = state
        self.time_field = self._rules.time or found
        self._clock_field = "".join(clock)
        for name, kind in kinds:
            self._rules.kinds.setdefault(name, Kind[kind])

    def _find_time(self, scan: Scan) -> str:
        if self.time_field is None:
            for name in time_field.candidates(scan.cells):
                if not scan.notation.typed:
                    scan.notation.interpret(scan.cells[name])
                if time_field.looks_like_times(name, scan.cells[name], self._rules):
                    self.time_field = name
                    return name
            return self._unreadable_time(scan)
        if not self.begun and self.time_field not in scan.cells:
            self._context.warn(
                f'{self._origin}: no record so far has the time field "{self.time_field}". '
                f"Fields seen: {printable(', '.join(scan.cells)):.2000}.",
                topic="time field",
                once=True,
            )
        return self.time_field

    def _find_clock(self, scan: Scan, date: str) -> None:
        rows = (scan.verdicts == 0).nonzero()[0][:_ROWS_FOR_A_CLOCK].tolist()
        records = ({name: each.spelling(row) for name, each in scan.cells.items()} for row in rows)
        clocks = [
            n for each in records for n in time_field.clocks_beside(each[date], each, self._rules)
        ]
        self._clock_field = next((n for n in clocks if n.lower() in time_field.CLOCK_NAMES), "")
        if clocks and not self._clock_field:
            self._context.warn(
                f'{self._origin}: "{printable(date)}" has only dates, so each record is at '
                f'midnight. If "{printable(clocks[0])}" is its time of day, name it "time".',
                once=True,
            )

    def _times(self, scan: Scan, name: str, named: bool, refused: list[Refused]) -> Column:
        cells = scan.cells[name]
        joined = self._clock_field and name == self.time_field
        clocks = scan.cells.get(self._clock_field) if joined else None
        scan.notation.interpret(cells)
        column, wrong = fields.column_of(
            Kind.TIME, *time_field.to_times(cells, self._rules, clocks)
        )

        def problem(row: int) -> str:
            if clocks is not None and not time_field.is_clock(clock := clocks.spelling(row)):
                return f'"{self._clock_field}" is {clock!r:.60}, which is not a time of day'
            return time_field.time_refusal(name, cells.spelling(row), self._rules)

        if wrong is not None:
            refused.append(Refused("bad_time", wrong, problem, named))
        return column

    def _unreadable_time(self, scan: Scan) -> str:
        """Where a time is needed, dates that cannot be read are bad lines, and say why."""
        if "ts" not in self._wanted.names:
            return "ts" if self._rules.live else ""
        from streampipe.formats.text.dates import is_ambiguous

        row = int((scan.verdicts == 0).argmax())
        dated = (
            n
            for n in time_field.candidates(scan.cells)
            if is_ambiguous(scan.cells[n].spelling(row))
        )
        return next(dated, "ts")

    def _column(
        self, scan: Scan, name: str, declared: Kind | None, named: bool, refused: list[Refused]
    ) -> Column:
        cells, notation, rules = scan.cells[name], scan.notation, self._rules
        if declared is Kind.TIME:
            return self._times(scan, name, named, refused)
        kind = declared or rules.kinds.get(name)
        may_be_address = notation.grouping == "." and name not in self._wanted.numbers
        if kind is None and may_be_address and fields.are_addresses(cells):
            kind = Kind.TEXT  # though 192.168.100.101 is also a number with thousands
        if kind is not Kind.TEXT and (declared or not notation.typed):
            notation.interpret(cells)
        if kind is None and name in self._wanted.numbers:
            kind = fields.numeric_kind(cells)
        if not declared:
            kind = fields.infer_kind(cells, kind, notation, named)
            if named and not notation.typed and name not in rules.kinds:
                self._doubt(name, kind, cells, notation)
            if kind is not Kind.UNKNOWN and (
                named or name in rules.kinds or len(rules.kinds) < MAX_KINDS
            ):
                rules.kinds[name] = kind
        if kind is None or kind is Kind.UNKNOWN:
            return Column.absent(cells.rows)
        column, wrong = fields.column_of(
            kind, *fields.convert(cells, kind, notation, bool(declared))
        )

        def problem(row: int) -> str:
            return fields.refusal(name, kind, cells.spelling(row), notation)

        if wrong is not None:
            refused.append(Refused("wrong_type", wrong, problem, named))
        return column

    def _doubt(self, name: str, kind: Kind, cells: Cells, notation: Notation) -> None:
        """Warn if a table's column may not be of the kind that its first values suggest."""
        subject, sample = f'{self._origin}: "{printable(name)}"', fields.sample(cells)
        if kind is Kind.TEXT and (example := next(filter(fields.has_marks, sample), None)):
            advice = fields.marks_advice(example)
            self._context.warn(
                f'{subject} is read as text, such as "{example}". {advice}.', once=True
            )
        if kind is Kind.FLOAT and name not in self._wanted.numbers:
            padded = (each for each in sample if notation.point in each and each.endswith("0"))
            if twin := next((each for each in padded if each.rstrip("0") in sample), None):
                self._context.warn(
                    f"{subject} is read as numbers, so {printable(twin)} equals "
                    f"{printable(twin.rstrip('0'))}. The option types can make it text.",
                    once=True,
                )
