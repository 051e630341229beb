"""The `syslog` format."""

from collections.abc import Callable, Iterator

import numpy as np

from streampipe.batch import Kind
from streampipe.batch.arrays import Array
from streampipe.batch.dictionary import Dictionary
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.formats.text._cells import Cells
from streampipe.formats.text._pairs import scan_parameters
from streampipe.formats.text._syslog import scan_syslog
from streampipe.formats.text._template import cells_at
from streampipe.formats.text.fields import Notation
from streampipe.formats.text.parser import END, MESSAGE, START
from streampipe.formats.text.scan import Scan
from streampipe.formats.text.syslog_framing import SyslogFramedParser

# In the order of _syslog_header.pxd. A process id may be any word.
_PARTS = ("ts", "host", "app", "pid", "msgid", "structured_data", "message")
_KINDS = dict.fromkeys((*_PARTS, "facility", "severity"), Kind.TEXT) | {"ts": Kind.TIME}
_SEVERITIES = ("emerg", "alert", "crit", "err", "warning", "notice", "info", "debug")
_FACILITIES = (
    *("kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron"),
    *("authpriv", "ftp", "ntp", "audit", "alert", "clock"),
    *(f"local{number}" for number in range(8)),
)
# By priority, after an entry for none.
_LABELS = {
    "facility": Dictionary.of(["", *(name for name in _FACILITIES for _ in _SEVERITIES)]),
    "severity": Dictionary.of(["", *_SEVERITIES * len(_FACILITIES)]),
}
_NOTATION = Notation(placeholders=(b"", b"-"))


@component("syslog")
class Syslog(FormatSpec):
    """RFC 3164 and RFC 5424, from files, datagrams, or streams with either framing."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return SyslogParser(context, origin, rules)


def scan_messages(data: memoryview, lines: Array, is_wanted: Callable[[str], bool]) -> Scan:
    verdicts, priorities = np.empty(len(lines), np.int32), np.empty(len(lines), np.int16)
    found = scan_syslog(data, lines, verdicts, priorities, list(map(is_wanted, _PARTS)))
    cells: dict[str, Cells] = {name: each for name, each in zip(_PARTS, found, strict=True) if each}
    for name, labels in _LABELS.items():
        if is_wanted(name):
            starts, ends = labels.offsets[priorities + 1], labels.offsets[priorities + 2]
            cells[name] = cells_at(labels.data, starts, ends)
    return Scan(lines, verdicts, cells, _NOTATION, _KINDS)


class SyslogParser(SyslogFramedParser):
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        names, everything = set(self.records.names()), self.records.everything
        parameters = [name.encode() for name in sorted(names) if "." in name]
        if everything or parameters:
            names.add("structured_data")
        scan = scan_messages(data, lines, lambda name: everything or name in names)
        if elements := scan.cells.get("structured_data"):
            cells, left_out = scan_parameters(elements, scan.verdicts, parameters, everything)
            scan.cells |= cells
            self.note_fields_left_out(left_out)
        scan.leave_out_if_empty("msgid", "structured_data", "facility", "severity")
        yield scan

    def split_messages(self, data: memoryview, starts: Array, lengths: Array) -> Array:
        """After a line with a priority, the other lines of a datagram belong to its message."""
        lines = super().split_messages(data, starts, lengths)
        has_priority = np.frombuffer(data, np.uint8)[lines[:, START]] == ord("<")
        opens = np.diff(lines[:, MESSAGE], prepend=-1) != 0
        if opens.all():
            return lines
        firsts = np.flatnonzero(has_priority | opens | ~has_priority[opens][opens.cumsum() - 1])
        joined: Array = lines[firsts]
        joined[:, END] = np.maximum.reduceat(lines[:, END], firsts)
        return joined

    def problem(self, line: bytes, verdict: int) -> str:
        if line.startswith(b"<"):
            return "not syslog (its priority or its header is damaged)"
        return "not syslog (expected a priority such as <13>, or a time and a host)"
