"""Logs that may travel as syslog, whose streams have two framings (RFC 6587)."""

import re

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.component import Context, State
from streampipe.component.parser import Rejected, Rules
from streampipe.formats.text._syslog import split_counted
from streampipe.formats.text.parser import TextParser

COUNTED = re.compile(rb"[\r\n\0]{0,4}(([1-9]\d{0,8}) )<\d{1,3}>")
_NO_LINES = np.empty((0, 4), np.int64)
_SHOWN_BYTES = 200


class SyslogFramedParser(TextParser):
    """A message ends with its line, unless it follows its size, as in `12 <13>1 ...`."""

    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self._to_skip = 0

    def split(self, data: memoryview, final: bool, most: int) -> tuple[Array, int, int]:
        if self._to_skip:
            return self._skip(len(data), 0)
        if not (counted := COUNTED.match(data)):
            return super().split(data, final, most)
        lines = np.empty((min(most, len(data) // 4), 4), np.int64)
        count, taken = split_counted(data, final, self.rules.max_line, lines)
        if taken:
            return lines[:count], taken, count
        size = counted.end(1) + int(counted[2])
        if size > self.rules.max_line:
            reason, problem = "too_long", f"max_line is {self.rules.max_line:,}"
        elif final:
            reason, problem = "truncated", "the input ends before that"
        else:
            return _NO_LINES, 0, 0
        bad = Rejected(
            self.place_of_line(np.zeros(4)),
            f"a message claims {int(counted[2]):,} bytes, and {problem}",
            str(data[: min(size, _SHOWN_BYTES)], "utf-8", "backslashreplace"),
        )
        self.reject(reason, 1, lambda _: bad)
        self._to_skip = size
        return self._skip(len(data), 1)

    def save(self) -> State:
        return super().save() | {"to_skip": self._to_skip}

    def rewound(self) -> State:
        return super().rewound() | {"to_skip": 0}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._to_skip = max(int(state["to_skip"]), 0)

    def _skip(self, available: int, messages: int) -> tuple[Array, int, int]:
        taken = min(self._to_skip, available)
        self._to_skip -= taken
        return _NO_LINES, taken, messages
