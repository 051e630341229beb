"""Tells a file's format from its first bytes and, where they leave doubt, from its name."""

import re
from pathlib import PurePath

from streampipe.batch import Batch
from streampipe.component import Context, Reading, State, registry
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.errors import InputError, printable
from streampipe.formats.text import layout
from streampipe.formats.text.encoding import Transcoded, choose_encoding
from streampipe.formats.text.recognition import is_free_text, recognise_log
from streampipe.packets.capture.parser import is_capture

_BY_SUFFIX = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".csv": "csv", ".tsv": "tsv"}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
}
_NUMBER = re.compile(r'(?i)"?[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf)"?')
_JSON_DOCUMENT = re.compile(r"\[\s*(\{|\]|$)|\{$")
_ADVICE = (
    "Set format if it is one of them. For another log, give the format {type: nginx, log_format: "
    "...} or {type: regex, pattern: ...}, and for a table with no header {type: csv, fields: ...}."
)
# A live stream that begins with a banner gets this many lines to show its format.
_PATIENCE = 10


def detect(data: memoryview, name: str, encoding: str | None, final: bool) -> str | None:
    """The format's name, or None until more bytes have come."""
    start = bytes(data[:4])
    if is_capture(start):
        return "pcap"
    if start == b"PAR1":
        return "parquet"
    if start in _UNREADABLE:
        raise InputError(f"{name} is {_UNREADABLE[start]}.")
    if not final and len(start) < 4 and not start[:-1].strip():
        return None  # pcapng begins with line ends
    head = data[: layout.SAMPLE_BYTES + 4]
    text = bytes(Transcoded(head, choose_encoding(start, encoding), final=False).text)
    complete = final or len(data) > layout.SAMPLE_BYTES
    if not complete:
        text = text[: max(text.rfind(b"\n"), text.rfind(b"\r")) + 1]
    lines = [line.strip(" \0\x1e") for line in layout.sample_lines(memoryview(text))]
    if not lines:
        return "jsonl" if complete else None
    named = next(filter(None, map(_BY_SUFFIX.get, PurePath(name.lower()).suffixes[::-1])), None)
    found = _by_content(lines, name, named, complete)
    if found is None and (complete or len(lines) >= _PATIENCE):
        raise InputError(
            f"{name} is not a capture, JSON Lines, a table with a header, a known log, numbers or "
            f"Parquet. It starts: {printable(lines[0][:60])} ... {_ADVICE}"
        )
    return found


def _by_content(lines: list[str], name: str, named: str | None, complete: bool) -> str | None:
    if lines[0].startswith(("#separator", "#fields\t")):
        return "zeek"
    if _JSON_DOCUMENT.match(lines[0]) and named != "csv":
        raise InputError(
            f"{name} is a JSON document, not JSON Lines. `jq -c '.[]'` turns a list into lines, "
            "and `jq -c .` does so for indented objects."
        )
    objects = sum(line.lstrip().startswith("{") for line in lines)
    if objects * 2 >= len(lines) or named == "jsonl":
        return "jsonl"
    lines = [line for line in lines if not line.startswith("#")]
    numbers = [bool(_NUMBER.fullmatch(line.strip())) for line in lines]
    mostly_numbers = sum(numbers) * 2 >= len(lines) > 0
    if mostly_numbers:
        return "numbers" if numbers[0] else "csv"
    if not named and (log := recognise_log(lines)):
        return log
    if named:
        return "csv"  # which finds tabs too, and files are often named for the wrong one
    if not lines or any("\0" in line for line in lines):
        return None
    if (delimiter := layout.guess_delimiter(lines)) and not is_free_text(lines, delimiter):
        widths = [len(layout.cells_of(line, delimiter)) for line in lines]
        if max(map(widths.count, set(widths) - {1}), default=0) * 2 > len(lines):
            return "csv"
    if objects:
        return "jsonl"
    return "csv" if complete and len(lines) > 1 and lines[0].isidentifier() else None


class DetectingParser(Parser):
    """Hands the stream to the parser of the format that it turns out to have."""

    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self._format = ""
        self._parser: Parser | None = None

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        if not self._parser and (name := detect(data, self.origin, self.rules.encoding, final)):
            self._become(name)
        return self._parser.parse(data, final) if self._parser else (Batch(), 0)

    def reading(self, batch: Batch, position: State = None) -> Reading:
        return Parser.reading(self._parser or self, batch, position)

    def save(self) -> State:
        return self._parser and [self._format, self._parser.save()]

    def rewound(self) -> State:
        state = self._parser and self._parser.rewound()
        return state and [self._format, state]

    def restore(self, state: State) -> None:
        if state:
            self._become(state[0]).restore(state[1])

    def _become(self, name: str) -> Parser:
        spec = registry.find("format", name)()
        assert isinstance(spec, FormatSpec)
        self._format, self._parser = name, spec.build(self.context, self.origin, self.rules)
        return self._parser
