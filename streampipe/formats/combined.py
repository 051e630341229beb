"""The `combined` format."""

import re
from collections.abc import Iterator

from streampipe.batch.arrays import Array
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.errors import printable
from streampipe.formats.text import template
from streampipe.formats.text.scan import Scan
from streampipe.formats.text.template import Field, Shape, TemplateParser, Templates

_CLIENTS = ("$client - $user", "$client $_ident $login", "$host $client - $user")
_COMMON = '[$ts] "$_request" $status $bytes'
_ENDINGS = (' "$referer" "$user_agent"$extra', "", " $request_time")
_FIELDS = {
    "client": template.LIST,  # some sites log X-Forwarded-For in its place
    "_ident": template.WORD,
    "login": Field(Shape.WORD, column="user"),
    "host": template.WORD,
    "ts": template.TIME,
    "_request": template.REQUEST,
    "status": template.INTEGER,
    "bytes": template.INTEGER,
    "extra": Field(Shape.TAIL, parts=("request_time",)),
    "request_time": template.SECONDS,
}
TEMPLATES = Templates(
    "a line of an access log",
    [f"{client} {_COMMON}{ending}" for client in _CLIENTS for ending in _ENDINGS],
    _FIELDS,
    seldom=("user", "host", "extra", "request_time"),
)
_NUMBER = re.compile(r'(?<![^ ="])\d+(\.\d+)?(?![^ ",])')


@component("combined")
class Combined(FormatSpec):
    """The common and combined access logs of Apache and nginx. See [logs](logs.md)."""

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return CombinedParser(context, origin, rules, TEMPLATES)


class CombinedParser(TemplateParser):
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        for scan in super().scan(data, lines):
            if not self.records.begun and "request_time" in self.context.wanted:
                self._doubt_request_time(scan)
            yield scan

    def _doubt_request_time(self, scan: Scan) -> None:
        """The log does not say what its last number is."""
        records = scan.first_records()
        times = list(filter(None, (record.get("request_time") for record in records)))
        extras = (record.get("extra", "") for record in records)
        if times and (extra := next(filter(_NUMBER.search, extras), None)):
            doubt = f"the lines have other numbers after the user agent: {printable(extra):.80}"
        elif times and all(map(str.isdigit, times)):
            doubt = f"{times[0]} is a whole number, and Apache's %D counts microseconds"
        else:
            return
        self.context.warn(
            f"{self.origin}: request_time is the number that ends a line, but {doubt}. To name "
            "the fields yourself, set format: {type: nginx, log_format: ...}.",
            topic="request_time",
            once=True,
        )
