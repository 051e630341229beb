"""The `cri` format."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streampipe.batch import Batch, Kind
from streampipe.batch.arrays import Array
from streampipe.component import Context, State, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rejected, Rules
from streampipe.formats.text import fields
from streampipe.formats.text._texts import ANYTHING
from streampipe.formats.text.parser import END, NO_RECORD, RECORD, START
from streampipe.formats.text.scan import Scan
from streampipe.formats.text.template import Field, Shape, TemplateParser, Templates

_STREAMS = ("stdout", "stderr")
_TOO_LONG, _UNKNOWN_STREAM = -3, -4
TEMPLATES = Templates(
    "a line of a container's log",
    ["$ts $stream F $log", "$ts $stream F", "$ts $stream P$piece"],
    {
        "ts": Field(Shape.WORD, Kind.TIME),
        "stream": Field(Shape.WORD),
        "log": Field(Shape.VERBATIM),
        "piece": Field(Shape.VERBATIM),
    },
    escape="",
    in_syslog=False,
    seldom=("piece",),
)


@component("cri")
class Cri(FormatSpec):
    """A container's log as Kubernetes keeps it, in `ts`, `stream` and `log`. See `parse`."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return CriParser(context, origin, rules, TEMPLATES)


class CriParser(TemplateParser):
    """The runtime cuts a long line into pieces, and tags all but the last with P."""

    def __init__(self, context: Context, origin: str, rules: Rules, templates: Templates) -> None:
        super().__init__(context, origin, rules, templates)
        self._pieces: dict[str, bytes] = {}
        """For each stream, the start of a line whose end is still to come."""

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        batch, taken = super().parse(data, final)
        if final and taken == len(data):
            self.give_up()
        return batch, taken

    def give_up(self) -> None:
        starts = [str(start[:200], "utf-8", "backslashreplace") for start in self._pieces.values()]
        self._pieces, problem = {}, "the log ends before the last piece of this line"
        self.reject("truncated", len(starts), lambda i: Rejected(self.origin, problem, starts[i]))

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        scan = self.templates.scan(data, lines, lambda _: True)
        yield self._joined(data, scan) if self._pieces or "piece" in scan.cells else scan

    def problem(self, line: bytes, verdict: int) -> str:
        if verdict == _TOO_LONG:
            return f"its pieces are longer than max_line, which is {self.rules.max_line:,} bytes"
        return super().problem(line, 2 if verdict == _UNKNOWN_STREAM else verdict)

    def save(self) -> State:
        return super().save() | {"pieces": dict(self._pieces)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._pieces = {name: bytes(state["pieces"][name]) for name in state["pieces"]}

    def _joined(self, data: memoryview, scan: Scan) -> Scan:
        """Each whole line is added to a copy of `data`, and scanned in place of its last piece."""
        text, spans, verdicts = bytearray(data), scan.lines.copy(), scan.verdicts
        is_piece = np.zeros(len(spans), np.bool_)
        if "piece" in scan.cells:
            is_piece = fields.encode(scan.cells["piece"], ANYTHING)[2] != fields.MISSING
        codes, streams, _ = fields.encode(scan.cells["stream"], ANYTHING)
        names, is_record = streams.strings(), verdicts == RECORD
        verdicts[is_piece] = _UNKNOWN_STREAM
        for stream in _STREAMS:
            rows = np.flatnonzero((names == stream)[codes] & is_record)
            follows = np.concatenate([[stream in self._pieces], is_piece[rows]])[:-1]
            for row in rows[is_piece[rows] | follows].tolist():
                line = bytes(data[spans[row, START] : spans[row, END]])
                *header, piece = [*line.strip(b"\0").split(b" ", 3), b""][:4]
                whole = (self._pieces.pop(stream, b"") + piece)[: self.rules.max_line + 1]
                if is_piece[row]:
                    self._pieces[stream], verdicts[row] = whole, NO_RECORD
                elif len(whole) > self.rules.max_line:
                    verdicts[row] = _TOO_LONG
                else:
                    spans[row, START] = len(text)
                    text += b" ".join([*header, whole])
                    spans[row, END] = len(text)
        again = self.templates.scan(memoryview(text), spans, lambda name: name != "piece")
        return replace(again, lines=scan.lines, verdicts=verdicts)
