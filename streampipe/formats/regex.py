"""The `regex` format."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.batch.dictionary import Dictionary
from streampipe.component import Context, component, option
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.errors import OptionError
from streampipe.formats.text._template import cells_at
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.parser import END, START, TextParser
from streampipe.formats.text.scan import Scan

_MAX_PATTERN = 8192
_NOTATION = Notation()
# An escape, a class, or a bracket that opens a group.
_TOKEN = re.compile(
    r"(?s)\\Q.*?\\E|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*+\]|\((?:\?<(?=\w)|(?!\?))"
)
# Arrow takes no group without a name, and older versions of RE2 take only one spelling of a name.
_GROUPS = {"(": "(?:", "(?<": "(?P<"}


@component("regex")
class Regex(FormatSpec):
    """Lines that a regular expression describes. Each named group gives a column."""

    pattern: str = option(
        "In the syntax of RE2, as in `^(?P<ts>\\S+) took (?P<ms>\\d+)`. It may match any part of "
        "a line.",
        max_length=_MAX_PATTERN,
    )

    def check(self) -> None:
        import pyarrow as pa

        try:
            found = _extract(pa.array([], pa.large_string()), self.pattern)
        except (pa.ArrowException, UnicodeError) as error:
            cause = str(error).removeprefix("Invalid regular expression: ")
            advice = "Patterns take linear time, so they have no look-around or back-references"
            raise OptionError("pattern", f"{cause}. {advice}") from None
        names = [field.name for field in found.type]
        if not names:
            raise OptionError("pattern", r"needs a named group, such as (?P<status>\d+)")
        if len(set(names)) < len(names):
            raise OptionError("pattern", "two groups have the same name")

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return RegexParser(context, origin, rules, self.pattern)


class RegexParser(TextParser):
    def __init__(self, context: Context, origin: str, rules: Rules, pattern: str) -> None:
        super().__init__(context, origin, rules)
        self._pattern = pattern

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        found = _extract(_as_arrow(data, lines), self._pattern)
        verdicts = np.from_dlpack(found.is_null().cast("int32"))  # to_numpy would import pandas
        names, cells = self.records.names(), {}
        for index, field in enumerate(found.type):
            if self.records.everything or field.name in names:
                _, offsets, text = found.field(index).buffers()
                ends = np.frombuffer(offsets, np.int64, len(lines) + 1)
                cells[field.name] = cells_at(bytes(text or b"") + b"\0", ends[:-1], ends[1:])
        yield Scan(lines, verdicts, cells, _NOTATION)

    def problem(self, line: bytes, verdict: int) -> str:
        if line.decode(errors="ignore").encode() != line:
            return "the line is not UTF-8. Set encoding, such as cp1252"
        return "the pattern does not match" + " (the line ends in a space)" * line.endswith(b" ")


def _as_arrow(data: memoryview, lines: Array) -> Any:
    import pyarrow as pa

    # Lines are in order, so their bounds are offsets, in which every other entry is a gap.
    bounds = Dictionary(np.frombuffer(data, np.uint8), lines[:, [START, END]].ravel())
    texts = bounds.spelled_out(np.arange(0, 2 * len(lines), 2, dtype=np.int32))
    buffers = [None, pa.py_buffer(texts.offsets), pa.py_buffer(texts.data)]
    return pa.Array.from_buffers(pa.large_string(), len(lines), buffers)


def _extract(texts: Any, pattern: str) -> Any:
    import pyarrow.compute as pc

    return pc.extract_regex(texts, _TOKEN.sub(lambda t: _GROUPS.get(t[0], t[0]), pattern))
