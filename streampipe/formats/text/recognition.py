"""Tells which log some lines are from, by trying each format's own scanner on them."""

import re

import numpy as np

from streampipe.component.parser import Messages
from streampipe.formats.text import layout
from streampipe.formats.text.parser import END, RECORD, START
from streampipe.formats.text.syslog_framing import COUNTED

_CONTAINER = re.compile(r"\d{4}-\d\d-\d\dT\S+ std(out|err) [FP]( |$)")
_PAIR = r'[^\s=",;]+=(?:"(?:[^"\\]|\\.)*+"|[^\s"]\S*+|)'
_PAIRS = re.compile(rf"\s*{_PAIR}(?:\s+{_PAIR})+\s*")
# Programs write these after the time, where syslog has the host.
_LEVEL = re.compile(
    r"(?i)\W*(trace|debug|dbg|info?|notice|warn(ing)?|wrn|err(or)?|crit(ical)?|fatal|panic)\W*"
)
# A table may hold a log in one of its columns.
_NAME = r'"?[^\W\d][\w.@-]*+(?: [\w()%-]++)?"?'
_HEADER = re.compile(rf"{_NAME}(?:[,;|\t] ?{_NAME})+")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d")
# Other programs write to a system's log too, and their lines should not be refused.
_NEARLY_ALL = 0.9
_WORDS_OF_A_SENTENCE = 4


def recognise_log(lines: list[str]) -> str | None:
    """The format that at least half of the lines fit, if there is one."""
    from streampipe.formats import combined, haproxy, syslog

    if not lines or _HEADER.fullmatch(lines[0]):
        return None
    if _most([bool(_CONTAINER.match(line)) for line in lines]):
        return "cri"
    sample = Messages.of([line.encode(errors="replace") for line in lines])
    spans = np.zeros((len(lines), 4), np.int64)
    spans[:, START], spans[:, END] = sample.starts, sample.starts + sample.lengths
    headers = syslog.scan_messages(sample.data, spans, lambda _: True)
    apps, hosts, severities = (
        [headers.cells[name].spelling(row) for row in range(len(lines))]
        for name in ("app", "host", "severity")
    )
    enough = _NEARLY_ALL if len(set(apps) - {""}) > 1 else 0.5
    for name, templates in (("haproxy", haproxy.TEMPLATES), ("combined", combined.TEMPLATES)):
        if (
            np.mean(templates.scan(sample.data, spans, lambda _: False).verdicts == RECORD)
            >= enough
        ):
            return name
    tagged = (app and not _LEVEL.fullmatch(host) for app, host in zip(apps, hosts, strict=True))
    is_syslog = [bool(tag or severity) for tag, severity in zip(tagged, severities, strict=True)]
    if _most(is_syslog) or COUNTED.match(sample[0]):
        return "syslog"
    return "logfmt" if _most([bool(_PAIRS.fullmatch(line)) for line in lines]) else None


def is_free_text(lines: list[str], delimiter: str) -> bool:
    """Whether a delimiter cuts the lines evenly by chance, so that the first is no header."""
    rows = [layout.cells_of(line, delimiter) for line in lines]
    index = layout.find_header(rows) or 0
    header, below = rows[index], rows[index + 1 :] or rows
    for place, name in enumerate(header):
        column = [row[place] for row in below if place < len(row)]
        if _CLOCK.search(name) and _most([bool(_CLOCK.search(cell)) for cell in column]):
            return True
    spaced = delimiter == "," and all(line.count(",") == line.count(", ") for line in lines)
    return spaced and all(
        max(len(cell.split()) for cell in row) >= _WORDS_OF_A_SENTENCE for row in rows
    )


def _most(votes: list[bool]) -> bool:
    return 2 * sum(votes) >= len(votes) > 0
