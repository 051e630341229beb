"""The `jsonl` format."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.batch.inference import MAX_NESTING
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.errors import printable
from streampipe.formats.text._json import scan_json
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.parser import TextParser
from streampipe.formats.text.scan import Scan

# The placeholders count only in a field that holds something other than text.
_NOTATION = Notation(typed=True, placeholders=(b"", b"-"))


@component("jsonl")
class JsonLinesFormat(FormatSpec):
    """One JSON object a line. Fields may come and go, and nested ones get dotted names."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return JsonLinesParser(context, origin, rules)


class JsonLinesParser(TextParser):
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        verdicts = np.empty(len(lines), np.int32)
        names = [name.encode() for name in self.records.names()]
        everything = self.records.everything
        cells, left_out, repeats, first = scan_json(data, lines, verdicts, names, everything)
        if first and first[1] in self.context.wanted:
            self.tally.note("repeated_field", repeats)
            self.context.warn(
                f'{self.place_of_line(lines[first[0]])}: "{printable(first[1])}" comes twice in '
                "the record, and only its last value is kept. A dotted name and a nested one "
                "are the same field.",
                topic="repeated field",
            )
        self.note_fields_left_out(left_out)
        yield Scan(lines, verdicts, cells, _NOTATION)

    def problem(self, line: bytes, verdict: int) -> str:
        import orjson

        try:
            value = orjson.loads(line)
        except orjson.JSONDecodeError as error:
            return f"not JSON ({error.msg}, at column {error.colno})"
        if isinstance(value, dict):
            return f"nested more than {MAX_NESTING} deep"
        return "not a JSON object"
