"""Access logs, syslog, logfmt, containers' logs and patterns, and telling them apart.

An input's last byte picks the format.
"""

from contextlib import suppress
from functools import partial

from fuzz.streams import parse_as_message, parse_in_two_parts
from streampipe.component import Context, Wanted
from streampipe.component.parser import Rules
from streampipe.component.validation import validate
from streampipe.errors import InputError
from streampipe.formats.detection import DetectingParser
from streampipe.sources.decoding import DecodingSpec

SHORT_RUN = 400

_ACCESS = (
    rb'::1 - ann [05/Jan/2026:10:00:01 +0100] "GET /\xC3\xA9\x22 HTTP/1.1" 200 5 "-" '
    rb'"a \"b\" \ud83d\ude00\n" "x" 0.5' + b'\nh:80 a, b - - [1] "\\x16" 400 -\n'
)
_HAPROXY = (
    b"Feb 29 10:00:01 lb haproxy[7]: ::1:80 [05/Jan/2026:10:00:01.250] f b/s 1/0/-1/3/+9 200 +5 "
    b'- - ---- 1/1/1/1/0 0/0 {a|b} "GET https://h/#22#C3#A9 HTTP/2.0" x'
)
_NGINX = {"type": "nginx", "log_format": '$time_local "$request" $upstream_status|$status $uri'}
_SYSLOG = (
    b'<165>1 2026-01-05T10:00:01.5Z h a 1 m [a n="1" s="\\]\\""][b] \xef\xbb\xbfx\n'
    b"<13>Jan  5 2026 10:00:01.5 h a[1]: x\n y\n2026-01-05T10:00:01+01:00 h a: x\nJan 5 10:00:01 h"
)
_CONTAINER = b"".join(
    b"2026-01-05T10:00:01.1Z %s\n" % line
    for line in (b"stdout P a", b"stderr F b", b"stdout F c", b"stdout F", b"stderr P")
)
_CASES = [
    ({"format": "combined"}, _ACCESS),
    ({"format": "haproxy", "time_zone": "UTC"}, _HAPROXY),
    ({"format": _NGINX}, b'05/Jan/2026:10:00:01 +0100 "PUT / x" 502, 504 : 200|200 /\\x41'),
    ({"format": "syslog"}, _SYSLOG),
    ({"format": "syslog", "max_line": 32}, b"5 <13>a\n7 <13>b\nc<13>d\n40 <13>" + b"e" * 40),
    ({"format": "logfmt"}, b'ts="Jan  5 10:00:01" n=1 s="a\\"\\u00e9" bare e=\n"q" a.n=12ms s="'),
    ({"format": "cri", "max_line": 48}, _CONTAINER),
    ({"format": {"type": "regex", "pattern": r"(?P<n>\d+)( (?P<s>.*))?"}}, b"1 a\nb\n2"),
]
_SOURCES = [validate(DecodingSpec, options) for options, _ in _CASES]
_SOME_COLUMNS = Wanted(frozenset({"ts", "n", "a.n", "s", "path", "request_time", "log"}))


def seeds():
    return [text + bytes([number]) for number, (_, text) in enumerate(_CASES)]


def read(data: bytes) -> None:
    source, text = _SOURCES[sum(data[-1:]) % len(_SOURCES)], data[:-1]
    context = Context(sides=frozenset({"bad"})) if len(data) % 3 else Context(wanted=_SOME_COLUMNS)
    parse_in_two_parts(partial(source.new_parser, context, "input", live=False), text)
    parse_as_message(source.new_parser(context, "socket"), text)
    if not len(data) % 4:
        with suppress(InputError):
            parse_in_two_parts(partial(DetectingParser, context, "input", Rules()), text)
