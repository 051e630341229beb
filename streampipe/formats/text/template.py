"""Logs whose lines follow a template, such as `$client [$ts] "$request"`."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streampipe.batch import Kind
from streampipe.batch.arrays import Array
from streampipe.component import Context
from streampipe.component.parser import Rules
from streampipe.formats.text._template import scan_templates
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.scan import Scan
from streampipe.formats.text.syslog_framing import SyslogFramedParser

VARIABLE = re.compile(r"\$(?:(\w+)|\{(\w+)\})", re.ASCII)
_NOTATION = Notation()


class Shape(IntEnum):
    """What a field may hold, as in _template.pyx. A dash or nothing is a missing value."""

    NOTHING = 0
    ANY = 1
    WORD = 2
    LIST = 3  # of words, as in "0.5, 0.1 : 0.2"
    NUMBER = 4  # -1 is missing too
    REQUEST = 5  # its parts are the method, path and protocol
    PROXIED_REQUEST = 6  # the same, without a scheme and host before the path
    ENDPOINT = 7  # its part is the port
    TAIL = 8  # the rest of the line, whose part, if it has one, is a number that ends it
    VERBATIM = 9  # even a dash
    LOCAL_TIME = 10  # two words: a time and its zone


class Field(NamedTuple):
    shape: Shape = Shape.ANY
    kind: Kind | None = Kind.TEXT
    """None if its values decide."""
    parts: tuple[str, ...] = ()
    column: str = ""
    """Its column, if that is not its name."""


WORD, LIST = Field(Shape.WORD), Field(Shape.LIST)
INTEGER, SECONDS = Field(Shape.NUMBER, Kind.INTEGER), Field(Shape.NUMBER, Kind.FLOAT)
TIME = Field(kind=Kind.TIME)
REQUEST = Field(Shape.REQUEST, parts=("method", "path", "protocol"))


class Templates:
    """The forms that a log's lines may have. A line is read by the first that fits it.

    A variable that `fields` does not list is text. One whose name begins with _ gives no column,
    and nor does one in `seldom` where no line has it. With `in_syslog` a header may come first.
    """

    def __init__(
        self,
        title: str,
        forms: Iterable[str],
        fields: Mapping[str, Field],
        escape: str = "\\",
        in_syslog: bool = True,
        seldom: tuple[str, ...] = (),
    ) -> None:
        self._title, self._lead, self._in_syslog = title, ord(escape or "\0"), in_syslog
        self._fields, self._seldom = fields, seldom
        self._columns = {"": 0}
        self._literals = b""
        self._described: list[tuple[str, str]] = []
        self._steps = np.array([step for form in forms for step in self._compile(form)], np.int32)
        self.names = list(self._columns)[1:]
        kinds = {name: fields.get(name, Field()).kind for name in self.names}
        self._declared = {name: kind for name, kind in kinds.items() if kind}

    def scan(self, data: memoryview, lines: Array, is_wanted: Callable[[str], bool]) -> Scan:
        verdicts = np.empty(len(lines), np.int32)
        wanted = [False, *map(is_wanted, self.names)]
        found = scan_templates(
            data, lines, verdicts, wanted, self._steps, self._literals, self._lead, self._in_syslog
        )
        cells = {name: each for name, each in zip(self._columns, found, strict=True) if each}
        scan = Scan(lines, verdicts, cells, _NOTATION, self._declared)
        scan.leave_out_if_empty(*self._seldom)
        return scan

    def problem(self, verdict: int) -> str:
        name, literal = self._described[verdict - 1]
        expected = [name.lstrip("_"), literal and repr(literal)]
        if self._steps[verdict - 1, 3]:
            expected.append("the end of the line")
        return f"not {self._title} (expected {', then '.join(filter(None, expected))})"

    def _compile(self, form: str) -> Iterator[list[int]]:
        opening, *rest = VARIABLE.split(form)
        steps = [(rest[i] or rest[i + 1], rest[i + 2]) for i in range(0, len(rest), 3)]
        if opening:
            steps.insert(0, ("", opening))
        for number, (name, literal) in enumerate(steps, 1):
            field = self._fields.get(name, Field()) if name else Field(Shape.NOTHING)
            columns = [*map(self._column, (field.column or name, *field.parts)), 0, 0, 0][:4]
            fixed = literal.encode(errors="replace")
            yield [field.shape, len(self._literals), len(fixed), number == len(steps), *columns]
            self._literals += fixed
            self._described.append((field.column or name, literal))

    def _column(self, name: str) -> int:
        return 0 if name.startswith("_") else self._columns.setdefault(name, len(self._columns))


class TemplateParser(SyslogFramedParser):
    def __init__(self, context: Context, origin: str, rules: Rules, templates: Templates) -> None:
        super().__init__(context, origin, rules)
        self.templates = templates

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        names, everything = set(self.records.names()), self.records.everything
        yield self.templates.scan(data, lines, lambda name: everything or name in names)

    def problem(self, line: bytes, verdict: int) -> str:
        return self.templates.problem(verdict)
