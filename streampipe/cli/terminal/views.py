"""The tables that `top` offers. Each is written in the words of `streampipe query`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streampipe.expressions.names import PROTOCOLS

Row = dict[str, Any]
Condition = tuple[str, ...]
"""One condition, spelled for each kind of row that it can apply to."""

PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
# A service nearly always has the lower port, whichever way the packet goes.
SERVICE_PORT = "min(src_port, dst_port)"


class Measure(NamedTuple):
    metric: str
    unit: str = ""


@dataclass(frozen=True)
class View:
    name: str
    keys: dict[str, str]
    """From a column's heading to its expression."""
    measures: dict[str, Measure]
    """The first one sorts the rows, until another is chosen."""
    narrow: Callable[[Row], Condition] | None = field(default=None, repr=False)
    """What Enter keeps, where that is more than the records with the row's keys."""
    leads_to: str = "conversations"
    """The view that Enter opens."""
    of: str | None = None
    where: str | None = None

    def condition_for(self, row: Row) -> Condition:
        if self.narrow and None not in (row[key] for key in self.keys):
            return self.narrow(row)
        return (" and ".join(_equals(self.keys[key], row[key]) for key in self.keys),)


def _equals(expression: str, value: Any) -> str:
    if value is None:
        return f"{expression} is missing"
    if expression == "proto":
        value = PROTOCOL_NAMES.get(value, value)
    elif expression in ("server_name", "qname"):
        value = _quoted(value)
    return f"{expression} == {value}"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _host(row: Row) -> Condition:
    host = row["src"]
    return f"src == {host} or dst == {host}", f"client == {host} or server == {host}"


def _server_name(row: Row) -> Condition:
    name = _quoted(row["server_name"])
    return f"server_name == {name}", f"lower(qname) == {name}"


def _query_name(row: Row) -> Condition:
    return _equals("qname", row["qname"]), _equals("server_name", row["qname"].lower())


_VOLUME = {"bytes": Measure("sum(length)", "B"), "packets": Measure("count")}
_SENDERS = {"senders": Measure("distinct(src)")}

VIEWS = (
    View("hosts", {"src": "src"}, _VOLUME | {"peers": Measure("distinct(dst)")}, _host),
    View("names", {"server_name": "server_name"}, _VOLUME, _server_name, of="names"),
    View("ports", {"proto": "proto", "port": SERVICE_PORT}, _VOLUME | _SENDERS, leads_to="hosts"),
    View(
        "conversations",
        {"src": "src", "dst": "dst", "proto": "proto", "port": SERVICE_PORT},
        _VOLUME,
        leads_to="names",
    ),
    View(
        "tcp",
        {"server": "server", "port": "server_port"},
        {
            "packets": Measure("count"),
            "resent": Measure("count(where=retransmission and not duplicate)"),
            "zero_win": Measure("count(where=zero_window)"),
            "rtt_p90": Measure("p90(ack_rtt)", "s"),
            "reply_p90": Measure("p90(response_time)", "s"),
        },
        of="tcp_analysis",
        where="proto == tcp",
    ),
    View(
        "dns",
        {"qname": "qname"},
        {
            "queries": Measure("count"),
            "errors": Measure('count(where=rcode != "NOERROR")'),
            "timeouts": Measure('count(where=status == "timeout")'),
            "reply_p90": Measure("p90(latency)", "s"),
        },
        _query_name,
        of="dns",
    ),
)
