"""The `zeek` format."""

import re
from collections.abc import Iterator

import numpy as np

from streampipe.batch import Kind
from streampipe.batch.arrays import Array
from streampipe.component import Context, State, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.formats.text._delimited import scan_delimited
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.layout import MAX_COLUMNS
from streampipe.formats.text.parser import END, START, TextParser
from streampipe.formats.text.scan import Scan

_KINDS = {
    "time": Kind.TIME,
    "addr": Kind.ADDRESS,
    "bool": Kind.BOOLEAN,
    **dict.fromkeys(("interval", "double"), Kind.FLOAT),
    **dict.fromkeys(("count", "counter", "int", "port"), Kind.INTEGER),
}
_CONTAINERS = ("set[", "vector[", "table[")
_DEFAULTS = {
    "separator": "\t",
    "set_separator": ",",
    "empty_field": "(empty)",
    "unset_field": "-",
    "fields": "",
    "types": "",
}
_NO_QUOTING, _NO_HEADER = 0, -3


@component("zeek")
class Zeek(FormatSpec):
    """Zeek's tab-separated logs, typed as their headers declare. For its JSON, use `jsonl`."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return ZeekParser(context, origin, rules)


class ZeekParser(TextParser):
    """A header may come at any line, as it does in logs that were joined."""

    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self._header = dict(_DEFAULTS)

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        directives = np.flatnonzero(np.frombuffer(data, np.uint8)[lines[:, START]] == ord("#"))
        start = 0
        for end in [*directives.tolist(), len(lines)]:
            if end > start:
                yield self._scan_records(data, lines[start:end])
            if end < len(lines):
                self._obey(str(data[lines[end, START] + 1 : lines[end, END]], "utf-8", "replace"))
            start = end + 1

    def problem(self, line: bytes, verdict: int) -> str:
        if verdict == _NO_HEADER:
            return "no #fields line comes before it. If the log is JSON, set format: jsonl"
        width = len(self._listed("fields"))
        return f"{verdict} field{'s' * (verdict != 1)}, where #fields has {width}"

    def save(self) -> State:
        return super().save() | {"header": dict(self._header)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._header = {key: str(state["header"][key]) for key in _DEFAULTS}

    def _obey(self, directive: str) -> None:
        key, value = re.findall(r"(?s)^(\w*).?(.*)", directive)[0]
        if key == "separator":
            value = re.sub(r"\\x([0-7][0-9a-fA-F])", lambda code: chr(int(code[1], 16)), value)
            if len(value) == 1 and value.isascii():
                self._header = _DEFAULTS | {key: value}
        elif key in _DEFAULTS:
            self._header[key] = value

    def _listed(self, key: str) -> list[str]:
        listed = self._header[key].split(self._header["separator"])
        return listed[:MAX_COLUMNS] if self._header[key] else []

    def _scan_records(self, data: memoryview, lines: Array) -> Scan:
        header, names = self._header, self._listed("fields")
        verdicts = np.full(len(lines), _NO_HEADER, np.int32)
        if not names:
            return Scan(lines, verdicts, {}, Notation())
        asked = set(self.records.names())
        wanted = [self.records.everything or name in asked for name in names]
        separator, unset = ord(header["separator"]), header["unset_field"].encode()
        found = scan_delimited(data, lines, verdicts, wanted, separator, _NO_QUOTING, b"", unset)
        cells = {name: each for name, each in zip(names, found, strict=True) if each}
        declared = {
            name: Kind.NESTED if kind.startswith(_CONTAINERS) else _KINDS.get(kind, Kind.TEXT)
            for name, kind in zip(names, self._listed("types"), strict=False)
        }
        notation = Notation(empty=header["empty_field"], list_separator=header["set_separator"])
        return Scan(lines, verdicts, cells, notation, declared)
