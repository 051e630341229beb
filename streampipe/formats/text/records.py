"""Makes records of scanned lines: each wanted field gets its kind, and each record its time."""

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import Array
from streampipe.batch.column import MixedText
from streampipe.batch.sparse import SparseColumn
from streampipe.component import Context, State, Wanted
from streampipe.component.parser import Rules
from streampipe.errors import printable
from streampipe.formats.text import fields
from streampipe.formats.text._cells import Cells
from streampipe.formats.text._texts import ALL_BUT_GAPS
from streampipe.formats.text.fields import DECLARED, GOOD, WRONG, Notation, Tags
from streampipe.formats.text.record_times import RecordTimes
from streampipe.formats.text.roles import Role, Roles
from streampipe.formats.text.scan import Refused, Scan

# Field names can be data, such as ids. Past this many, a new one's kind is decided for each batch.
MAX_KINDS = 4096
# Among the kinds that are remembered, this marks a field that has turned from numbers to text.
_MIXED = Kind.UNKNOWN
_NUMBERS = (Kind.INTEGER, Kind.FLOAT)


class RecordMaker:
    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        self.begun = False
        self.times = RecordTimes(context, origin, rules)
        self._context, self._origin, self._rules = context, origin, rules
        self._roles = Roles()
        self._declared = {name: DECLARED[kind] for name, kind in rules.types.items()}

    @property
    def _wanted(self) -> Wanted:
        return self._context.wanted

    @property
    def everything(self) -> bool:
        """The first lines are read whole, to find the time and to list what is there."""
        return self._wanted.everything or not self.begun or self.times.still_looking

    def names(self) -> list[str]:
        """The fields to scan, when not `everything`."""
        return sorted(self._wanted.names.union(self.times.names()))

    def kind_of(self, name: str) -> Kind | None:
        """As far as is known before the next scan."""
        return self._declared.get(name) or self._rules.kinds.get(name)

    def columns(self, scan: Scan) -> tuple[dict[str, Column], list[Refused]]:
        """A row for each line, whatever its verdict."""
        columns: dict[str, Column] = {}
        refused: list[Refused] = []
        times = self.times.column(scan, not self.begun, refused) if self.times.wanted else None
        if times is not None:
            columns["ts"] = times
        # The warning about a field that no record has lists the fields of the batches.
        listing = not self.begun and not self._wanted.names <= {*scan.cells, *columns}
        for name in scan.cells:
            if name not in columns and (listing or name in self._wanted):
                columns[name] = self._column(scan, name, refused if name in self._wanted else [])
        self.begun = True
        return columns, refused

    def save(self) -> State:
        kinds = [[name, kind.name] for name, kind in self._rules.kinds.items()]
        return [self.times.field, self.begun, kinds, self.times.clock_field]

    def restore(self, state: State) -> None:
        found, self.begun, kinds, *clock = state
        self.times.field = self._rules.time or found
        self.times.clock_field = "".join(clock)
        for name, kind in kinds:
            self._rules.kinds.setdefault(name, Kind[kind])

    def _column(self, scan: Scan, name: str, refused: list[Refused]) -> Column:
        cells, notation, named = scan.cells[name], scan.notation, name in self._wanted.names
        declared = self._declared.get(name) or scan.declared.get(name)
        if declared is Kind.TIME:
            return self.times.read(scan, name, named, refused)
        if declared not in (None, Kind.TEXT):
            notation.interpret(cells, durations=declared is Kind.FLOAT)
        kind = declared or self._infer(name, cells, notation)
        if kind is None:
            return Column.absent(len(scan.lines))
        if kind is _MIXED:
            column, wrong = self._mixed(cells, notation)
        else:
            column, wrong = fields.convert(cells, kind, notation, bool(declared))

        def problem(row: int) -> str:
            place = row if cells.places is None else int(cells.places.searchsorted(row))
            return fields.refusal(name, column.kind, cells, place, notation)

        if wrong is not None:
            rows = wrong if cells.places is None else cells.places[wrong]
            refused.append(Refused("wrong_type", rows, problem, named))
        if cells.places is None:
            return column
        return SparseColumn(column, cells.places, len(scan.lines))

    def _infer(self, name: str, cells: Cells, notation: Notation) -> Kind | None:
        """The field's kind, which is None until it has a value. The cells are left ready for it."""
        kinds, wanted = self._rules.kinds, self._wanted
        known, named = kinds.get(name), name in wanted.names
        measured = self._role(name) is Role.NUMBER
        kind = known or self._first_kind(name, cells, notation)
        if kind in (*_NUMBERS, _MIXED):
            if known or notation.typed:
                notation.interpret(cells, durations=measured or wanted.measures_all)
            kind = self._numeric_kind(name, kind, cells, notation, known is not None)
        elif known is Kind.BOOLEAN and not notation.typed:
            notation.interpret(cells)
        if kind and (named or wanted.measures_all) and not known and not notation.typed:
            self._doubt(name, kind, cells, notation)
        if kind and (named or known or len(kinds) < MAX_KINDS):
            kinds[name] = kind
        return kind

    def _role(self, name: str) -> Role:
        return self._roles.of(name, self._wanted)

    def _first_kind(self, name: str, cells: Cells, notation: Notation) -> Kind | None:
        wanted, role = self._wanted, self._role(name)
        if role is Role.TEXT and any(Tags.of(cells)):
            return Kind.TEXT
        if role is Role.NUMBER:
            notation.interpret(cells, durations=True)
            return Tags.of(cells).measured_kind()
        if notation.typed:
            kind = Tags.of(cells).commonest_kind()
            if kind is not Kind.TEXT or not wanted.measures_all:
                return kind
        elif notation.grouping == "." and fields.are_addresses(cells):
            return Kind.TEXT  # though 192.168.100.101 is also a number with thousands
        notation.interpret(cells, durations=wanted.measures_all)
        kind = Tags.of(cells).agreed_kind(name in wanted.names)
        return Kind.TEXT if notation.typed and kind not in _NUMBERS else kind

    def _numeric_kind(
        self, name: str, kind: Kind, cells: Cells, notation: Notation, known: bool
    ) -> Kind:
        """Integers may widen to numbers. Keys and ids turn to text, and so lose no spelling."""
        if kind is _MIXED:
            return kind
        is_key = self._role(name) is Role.KEY
        tags = Tags.of(cells)
        kind = Kind.FLOAT if tags.floats or tags.durations else kind
        if tags.durations:
            self._warn(name, "holds durations, such as 12ms or 1.5s, which are read as seconds")
        if self._role(name) is Role.NUMBER or not notation.has_ids:
            return kind
        is_id = kind is Kind.INTEGER and (tags.huge or tags.padded)
        if not (is_id or (is_key and (fields.plain_numbers(cells, notation)[2] == WRONG).any())):
            return kind
        if known:
            self._warn(
                name,
                "has held numbers, and now holds a value that must keep its spelling, so it is "
                "text from here on. The option types can make it text from the start",
            )
        return _MIXED

    def _mixed(self, cells: Cells, notation: Notation) -> tuple[Column, Array | None]:
        text, wrong = fields.to_text(cells, ALL_BUT_GAPS, notation)
        kind, values, outcomes = fields.plain_numbers(cells, notation)
        return MixedText(text, Column(kind, values, outcomes != GOOD)), wrong

    def _doubt(self, name: str, kind: Kind, cells: Cells, notation: Notation) -> None:
        """Warn if a table's column may not be of the kind that its first values suggest."""
        sample = fields.sample(cells)
        by_its_values = kind is Kind.TEXT and self._role(name) is not Role.TEXT
        if by_its_values and (example := next(filter(fields.has_marks, sample), None)):
            advice = fields.marks_advice(name, example, sample, notation)
            self._warn(name, f'is read as text, such as "{example}". {advice}')
        is_measured = self._role(name) is Role.NUMBER or self._wanted.measures_all
        if kind is Kind.FLOAT and not is_measured:
            padded = (each for each in sample if notation.point in each and each.endswith("0"))
            if twin := next((each for each in padded if each.rstrip("0") in sample), None):
                self._warn(
                    name,
                    f"is read as numbers, so {printable(twin)} equals "
                    f"{printable(twin.rstrip('0'))}. The option types can make it text",
                )

    def _warn(self, name: str, problem: str) -> None:
        subject = f'"{printable(name):.200}" {problem}.'
        self._context.warn(f"{self._origin}: {subject}", topic=subject, once=True)
