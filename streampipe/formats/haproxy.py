"""The `haproxy` format."""

import re

from streampipe.batch import Column, Kind
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.formats.text import template
from streampipe.formats.text.records import RecordMaker
from streampipe.formats.text.scan import Refused, Scan
from streampipe.formats.text.template import Field, Shape, TemplateParser, Templates

_TIMERS = ("receive_time", "queue_time", "connect_time", "response_time", "request_time")
_COUNTS = (
    *("client_port", "status", "bytes", "connections", "frontend_connections"),
    *("backend_connections", "server_connections", "retries", "server_queue", "backend_queue"),
)
_WORDS = ("frontend", "backend", "server", "request_cookie", "response_cookie", "termination_state")
_START = (
    "$client [$ts] $frontend $backend/$server "
    "$receive_time/$queue_time/$connect_time/$response_time/$request_time $status $bytes "
    "$request_cookie $response_cookie $termination_state "
    "$connections/$frontend_connections/$backend_connections/$server_connections/$retries "
    "$server_queue/$backend_queue "
)
# A line that is longer than HAProxy's limit is cut, and so has no closing quote.
_ENDINGS = (
    *('"$_request"$extra', '{$captures} "$_request"$extra'),
    *('"$_request', '{$captures} "$_request'),
)
TEMPLATES = Templates(
    "a line of HAProxy's HTTP log",
    [_START + ending for ending in _ENDINGS],
    {
        "client": Field(Shape.ENDPOINT, parts=("client_port",)),
        "ts": template.TIME,
        **dict.fromkeys(_WORDS, template.WORD),
        **dict.fromkeys(_TIMERS, template.SECONDS),
        **dict.fromkeys(_COUNTS, template.INTEGER),
        "_request": template.REQUEST._replace(shape=Shape.PROXIED_REQUEST),
        "extra": Field(Shape.TAIL),
    },
    escape="#",
    seldom=("request_cookie", "response_cookie", "captures", "extra"),
)
_HEADERS_OFFSET = re.compile(rb"T\d\d:\d\d:[\d.]+([+-](?!00:00)\d\d:\d\d) ")
_HEADER_BYTES = 64


@component("haproxy")
class Haproxy(FormatSpec):
    """What HAProxy writes with `option httplog`, with its timers in seconds."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return HaproxyParser(context, origin, rules, TEMPLATES)


class HaproxyParser(TemplateParser):
    def __init__(self, context: Context, origin: str, rules: Rules, templates: Templates) -> None:
        super().__init__(context, origin, rules, templates)
        self.records = _TimersInSeconds(context, origin, rules)

    def prepare(self, data: memoryview) -> None:
        offset = _HEADERS_OFFSET.search(data[:_HEADER_BYTES])
        if offset and self.records.times.wanted and not self.rules.time_zone:
            self.context.warn(
                f"{self.origin}: HAProxy's times name no zone and are read as UTC, but syslog's "
                f"are at {offset[1].decode()}. Set time_zone to the proxy's zone.",
                topic="zone",
                once=True,
            )


class _TimersInSeconds(RecordMaker):
    def columns(self, scan: Scan) -> tuple[dict[str, Column], list[Refused]]:
        columns, refused = super().columns(scan)
        for name in _TIMERS:
            if (timer := columns.get(name)) is not None and timer.kind is Kind.FLOAT:
                columns[name] = Column(Kind.FLOAT, timer.values / 1000, timer.missing)
        return columns, refused
