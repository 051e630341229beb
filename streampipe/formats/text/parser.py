"""The parser that every format of lines builds on."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.arrays import Array
from streampipe.component import Context, State
from streampipe.component.parser import Messages, Parser, Rejected, Rules
from streampipe.formats.text._json import MAX_FIELDS, MAX_NAME
from streampipe.formats.text._lines import Splitter
from streampipe.formats.text.arrivals import Arrivals
from streampipe.formats.text.encoding import Transcoded, choose_encoding
from streampipe.formats.text.records import RecordMaker
from streampipe.formats.text.scan import Refused, Scan

START, END, NUMBER, MESSAGE = range(4)
"""The parts of a line, as _lines.pyx finds it."""
RECORD, NO_RECORD = 0, -1

# Large enough that Python's cost for each batch is small, and small enough to stay in cache.
_MAX_LINES = 1 << 17
# Later nodes may make every column dense, so a batch with very many fields has fewer lines.
_MAX_CELLS = 1 << 21
_KEPT_OF_OVERLONG = 1024

_Place = Callable[[Array], str]


class TextParser(Parser):
    """Splits bytes into lines, has the format `scan` them, and accounts for the bad ones."""

    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self.records = RecordMaker(context, origin, rules)
        self.splitter = Splitter(rules.max_line)
        self._arrivals = Arrivals()
        self._encoding: str | None = None
        self._line = 0
        self._width = 64  # a guess, until there has been a batch
        self._in_overlong = False

    @abstractmethod
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        """Cut one or more lines into cells. Lines that are in no scan are not records."""

    @abstractmethod
    def problem(self, line: bytes, verdict: int) -> str:
        """What is wrong with a line that `scan` refused."""

    def prepare(self, data: memoryview) -> None:
        """Look at the first text before it is split, as often as it takes to get a record."""

    def split(self, data: memoryview, final: bool, most: int) -> tuple[Array, int, int]:
        """At most `most` lines, the bytes that they take, and the line ends in those bytes."""
        return self.splitter.stream(data, final, most)

    def split_messages(self, data: memoryview, starts: Array, lengths: Array) -> Array:
        return self.splitter.messages(data, starts, lengths)

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        if self._encoding is None:
            if len(data) < 4 and not final and bytes(data[-1:]) != b"\n":
                return Batch(), 0
            self._encoding = choose_encoding(bytes(data[:4]), self.rules.encoding)
        transcoded = Transcoded(data, self._encoding, final)
        text = transcoded.text
        if self._in_overlong:
            return Batch(), transcoded.original_size(self._pass_overlong(text))
        if not self.records.begun:
            if not self._line and _ends_lines_with_returns(bytes(text[: 1 << 16])):
                self.splitter.newline = ord("\r")
            self.prepare(text)
        most = min(_MAX_LINES, _MAX_CELLS // self._width + 1)
        lines, taken, count = self.split(text, final, most)
        if not taken and len(text) > self.rules.max_line + 1:
            lines, taken, self._in_overlong = np.array([[0, len(text), 0, 0]]), len(text), True
        parts = self.read_lines(text, lines, self.place_of_line)
        self._line += count
        batch = Batch.concat([batch for batch, _ in parts])
        self._width = len(batch.columns) or self._width
        return self._stamped(batch), transcoded.original_size(taken)

    def parse_messages(self, messages: Messages) -> Batch:
        if self.rules.encoding:
            messages = self._transcoded(messages)
        if not self.records.begun and len(messages):
            self.prepare(messages[0])
        starts, lengths = (
            np.ascontiguousarray(each, np.int64) for each in (messages.starts, messages.lengths)
        )

        def place(line: Array) -> str:
            within = f", line {line[NUMBER] + 1}" if line[NUMBER] else ""
            return self.place_of(messages, int(line[MESSAGE])) + within

        batches = []
        lines = self.split_messages(messages.data, starts, lengths)
        for batch, kept in self.read_lines(messages.data, lines, place):
            origins, times = kept[:, MESSAGE], messages.times
            named = "sender" in self.context.wanted.names and "sender" not in batch
            senders = None if messages.senders is None else messages.senders[origins]
            if named and senders is not None:
                batch = batch.with_columns({"sender": senders})
            arrivals = times[origins] if isinstance(times, np.ndarray) else times
            batches.append(self._stamped(batch, arrivals, senders))
        return Batch.concat(batches)

    def note_fields_left_out(self, count: int) -> None:
        if count and self.context.wanted.everything:
            self.tally.note("fields_left_out", count)
            self.context.warn(
                f"{self.origin}: fields past the first {MAX_FIELDS:,} of a batch, and those with "
                f"names over {MAX_NAME} bytes, are left out",
                topic="fields",
                once=True,
            )

    def line_number(self, line: Array) -> int:
        return self._line + int(line[NUMBER]) + 1

    def place_of_line(self, line: Array) -> str:
        return f"{self.origin}:{self.line_number(line)}"

    def save(self) -> State:
        return {
            "text": [self._encoding, self.splitter.newline, self._line, self._in_overlong],
            "width": self._width,
            "records": self.records.save(),
            "arrivals": self._arrivals.save(),
        }

    def rewound(self) -> State:
        return self.save() | {"text": [self._encoding, self.splitter.newline, 0, False]}

    def restore(self, state: State) -> None:
        self._encoding, self.splitter.newline, self._line, self._in_overlong = state["text"]
        self._width = max(int(state["width"]), 1)
        self.records.restore(state["records"])
        self._arrivals.restore(state.get("arrivals"))

    def read_lines(
        self, data: memoryview, lines: Array, place: _Place
    ) -> list[tuple[Batch, Array]]:
        """The good records of each scan, with their lines."""
        if self._in_overlong or self.splitter.longest > self.rules.max_line:
            lines = self._without_overlong(data, lines, place)
        parts = []
        for start in range(0, len(lines), _MAX_LINES):
            for scan in self.scan(data, lines[start : start + _MAX_LINES]):
                parts.append(self._sift(data, scan, place))
        return parts

    def _sift(self, data: memoryview, scan: Scan, place: _Place) -> tuple[Batch, Array]:
        lines, verdicts = scan.lines, scan.verdicts
        faulty = np.count_nonzero(verdicts)
        columns, refused = self.records.columns(scan) if faulty < len(lines) else ({}, [])
        batch = Batch(columns, len(lines))
        if not faulty and not refused:
            return batch, lines

        def malformed(row: int) -> str:
            line = bytes(data[lines[row, START] : lines[row, END]])
            return self.problem(line, int(verdicts[row]))

        def describe(fault: Refused, index: int) -> Rejected:
            row = int(fault.rows[index])
            return Rejected(place(lines[row]), fault.problem(row), _text(data, lines[row]))

        good = verdicts == RECORD
        if len(rows := np.flatnonzero(~good & (verdicts != NO_RECORD))):
            refused.append(Refused("malformed", rows, malformed, spoils_line=True))
        for fault in sorted(refused, key=lambda fault: int(fault.rows[0])):
            if fault.problem is not malformed:  # a line is rejected once
                fault = fault._replace(rows=fault.rows[good[fault.rows]])
            if fault.spoils_line:
                self.reject(fault.reason, len(fault.rows), partial(describe, fault))
                good[fault.rows] = False
            else:
                self.tally.note(fault.reason, len(fault.rows))
                self.complain(fault.reason, len(fault.rows), partial(describe, fault))
        return batch.take(good), lines[good]

    def _without_overlong(self, data: memoryview, lines: Array, place: _Place) -> Array:
        overlong = lines[:, END] - lines[:, START] > self.rules.max_line
        if not overlong.any():
            return lines
        problem = f"the line is longer than max_line, which is {self.rules.max_line:,} bytes"
        long = lines[overlong]
        long[:, END] = long[:, START] + min(self.rules.max_line, _KEPT_OF_OVERLONG)
        self.reject(
            "too_long", len(long), lambda i: Rejected(place(long[i]), problem, _text(data, long[i]))
        )
        return lines[~overlong]

    def _pass_overlong(self, text: memoryview) -> int:
        end = re.search(bytes([self.splitter.newline]), text)
        if end:
            self._in_overlong, self._line = False, self._line + 1
        return end.end() if end else len(text)

    def _stamped(
        self, batch: Batch, arrivals: Array | int | None = None, senders: Column | None = None
    ) -> Batch:
        wanted = self.context.wanted
        if not (self.rules.live and len(batch) and "ts" in wanted):
            return batch
        addresses = None if senders is None else senders.values
        # A broker's timestamps are the messages' own, however old the times inside them are.
        from_broker = senders is None and isinstance(arrivals, np.ndarray)
        guarded = "ts" in wanted.names and not from_broker
        return self._arrivals.stamped(batch, arrivals, addresses, guarded)

    def _transcoded(self, messages: Messages) -> Messages:
        texts = []
        for index in range(len(messages)):
            encoding = choose_encoding(bytes(messages[index][:4]), self.rules.encoding)
            texts.append(bytes(Transcoded(messages[index], encoding, final=True).text))
        plain = Messages.of(texts)
        return replace(messages, data=plain.data, starts=plain.starts, lengths=plain.lengths)


def _ends_lines_with_returns(start: bytes) -> bool:
    return b"\n" not in start and b"\r" in start.rstrip(b"\r")


def _text(data: memoryview, line: Array) -> str:
    return str(data[line[START] : line[END]], "utf-8", "backslashreplace")
