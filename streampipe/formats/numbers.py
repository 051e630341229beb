"""The `numbers` format."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from streampipe.batch import Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component import Context, component, option
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.formats.text._delimited import scan_delimited
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.parser import TextParser
from streampipe.formats.text.scan import Scan

_NO_DELIMITER, _WHERE_WELL_FORMED = 0, 2


@component("numbers")
class NumbersFormat(FormatSpec):
    """One number a line, as the field `value`."""

    decimal: Literal[".", ","] = option("The decimal mark.", default=".")

    def columns(self) -> Schema:
        return Schema({"value": Kind.UNKNOWN}, open=True)

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return NumbersParser(context, origin, rules, Notation(point=self.decimal, has_ids=False))


class NumbersParser(TextParser):
    def __init__(self, context: Context, origin: str, rules: Rules, notation: Notation) -> None:
        super().__init__(context, origin, rules)
        self._notation = notation
        rules.kinds.setdefault("value", Kind.INTEGER)

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        verdicts, outcomes = np.empty(len(lines), np.int32), np.empty(len(lines), np.uint8)
        [cells] = scan_delimited(data, lines, verdicts, [True], _NO_DELIMITER, _WHERE_WELL_FORMED)
        assert cells
        self._notation.interpret(cells)
        if any(cells.counts()[5:]):  # some are not numbers
            cells.floats(np.empty(len(lines)), outcomes, True)
            verdicts[(verdicts == 0) & (outcomes != 0)] = 1
        yield Scan(lines, verdicts, {"value": cells}, self._notation)

    def problem(self, line: bytes, verdict: int) -> str:
        return "not a number" + (
            '. For a decimal comma, give the format decimal: ","'
            * (b"," in line and self._notation.point == ".")
        )
