"""The `nginx` format."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

from streampipe.batch.arrays import Array
from streampipe.component import Context, component, option
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.errors import OptionError
from streampipe.formats.text import template
from streampipe.formats.text.scan import Scan
from streampipe.formats.text.template import VARIABLE, Field, Shape, TemplateParser, Templates

_MAX_VARIABLES = 256
_STRING = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\""""
_DIRECTIVE = re.compile(
    rf"(?s)\s*(?:log_format\s+\S+\s+)?(?:escape=(?P<escape>\w+)\s+)?"
    rf"(?P<strings>(?:(?:{_STRING})\s*)+);?\s*"
)
_UNESCAPED = {"t": "\t", "r": "\r", "n": "\n", "'": "'", '"': '"', "\\": "\\"}
_INTEGERS = (
    *("status", "body_bytes_sent", "bytes_sent", "bytes_received", "request_length", "pid"),
    *("connection", "connection_requests", "remote_port", "server_port"),
)
_FIELDS = {
    **dict.fromkeys(_INTEGERS, template.INTEGER),
    **dict.fromkeys(("request_time", "session_time", "connection_time"), template.SECONDS),
    **dict.fromkeys(("remote_addr", "server_addr", "request_method", "scheme"), template.WORD),
    "time_local": Field(Shape.LOCAL_TIME),
    "request": template.REQUEST,
}
_ADDRESS_LISTS = ("http_x_forwarded_for", "proxy_add_x_forwarded_for")
_TEXTS = ("uri", "request_uri", "remote_user", "http_referer", "http_user_agent", "request_id")
# So that a question about a combined log can be asked of this one.
_ALIASES = {
    "remote_addr": "client",
    "request_method": "method",
    "request_uri": "path",
    "uri": "path",
    "body_bytes_sent": "bytes",
    "bytes_sent": "bytes",
    "http_referer": "referer",
    "http_user_agent": "user_agent",
}


@component("nginx")
class Nginx(FormatSpec):
    """An access log with any `log_format`. Each variable gives a column of its name."""

    log_format: str = option(
        "The format's text, or the whole `log_format` directive as it stands in nginx.conf."
    )
    escape: Literal["default", "json", "none"] = option(
        "As in the directive, if `log_format` does not say.", default="default"
    )

    def check(self) -> None:
        self._templates()

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return NginxParser(context, origin, rules, self._templates())

    def _templates(self) -> Templates:
        form, escape = _unquoted(self.log_format)
        variables = list(VARIABLE.finditer(form))
        if not 0 < len(variables) <= _MAX_VARIABLES:
            problem = f"needs from 1 to {_MAX_VARIABLES} variables, such as $status"
            raise OptionError("log_format", f"{problem}. In a shell, put it in single quotes")
        if "\n" in form:
            raise OptionError("log_format", "cannot have a line break, as a record is one line")
        fields = {name: _field(name) for name in (each[1] or each[2] for each in variables)}
        for first, second in pairwise(variables):
            if first.end() == second.start():
                problem = f"nothing parts {first[0]} from {second[0]}, so they cannot be told apart"
                raise OptionError("log_format", f"{problem}. Write one variable in their place")
        return Templates(
            "a line of this log_format",
            [form],
            fields,
            escape="" if (escape or self.escape) == "none" else "\\",
            in_syslog="time_iso8601" not in variables[0][0] and not form.startswith("<"),
        )


class NginxParser(TemplateParser):
    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        names, everything = set(self.records.names()), self.records.everything
        aliases: dict[str, str] = {}
        for name, alias in _ALIASES.items():
            if name in self.templates.names and alias in names.difference(self.templates.names):
                aliases.setdefault(alias, name)
        names.update(aliases.values())
        scan = self.templates.scan(data, lines, lambda name: everything or name in names)
        scan.cells |= {alias: scan.cells[name] for alias, name in aliases.items()}
        kinds = {alias: scan.declared.get(name) for alias, name in aliases.items()}
        scan.declared = {**scan.declared, **{alias: kind for alias, kind in kinds.items() if kind}}
        yield scan


def _unquoted(text: str) -> tuple[str, str | None]:
    """The format and its `escape`. A format may itself be "$a" "$b", and is then no directive."""
    directive = _DIRECTIVE.fullmatch(text)
    if not directive or text.lstrip().startswith('"'):
        return text.strip().replace("\\t", "\t"), None
    joined = "".join(map("".join, re.findall(f"(?s){_STRING}", directive["strings"])))
    form = re.sub(r"\\(.)", lambda found: _UNESCAPED.get(found[1], found[0]), joined)
    return form.strip(), directive["escape"]


def _field(name: str) -> Field:
    if name in _ADDRESS_LISTS:
        return template.LIST
    if name.startswith("upstream_") and not name.startswith(("upstream_http", "upstream_cookie")):
        return Field(Shape.LIST, None)  # an item for each server that was tried
    return _FIELDS.get(name, Field() if name in _TEXTS else Field(kind=None))
