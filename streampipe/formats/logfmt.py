"""The `logfmt` format."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.formats.text._pairs import scan_logfmt
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.parser import TextParser
from streampipe.formats.text.scan import Scan

_OPEN_QUOTE = 2  # as in _pairs.pyx
_NOTATION = Notation(placeholders=(b"", b"-", b"null", b"nil", b"<nil>"))


@component("logfmt")
class Logfmt(FormatSpec):
    """Lines of `name=value` pairs, with quotes around a value that has spaces."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return LogfmtParser(context, origin, rules)


class LogfmtParser(TextParser):
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        verdicts = np.empty(len(lines), np.int32)
        names = [name.encode() for name in self.records.names()]
        cells, left_out, bare = scan_logfmt(data, lines, verdicts, names, self.records.everything)
        self.note_fields_left_out(left_out)
        if bare:
            self.tally.note("bare_words", bare)
            self.context.warn(
                f"{self.origin}: words that are not part of a name=value pair are left out. A "
                "value with spaces needs quotes.",
                topic="bare words",
                once=True,
            )
        yield Scan(lines, verdicts, cells, _NOTATION)

    def problem(self, line: bytes, verdict: int) -> str:
        cause = "a quote is not closed" if verdict == _OPEN_QUOTE else "it has no name=value"
        return f"not logfmt ({cause})"
