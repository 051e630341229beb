"""The tables that `top` offers. Each is written in the words of `streampipe query`."""

from collections.abc import Callable
from dataclasses import dataclass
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
    narrow: Callable[[Row], Condition] | None = None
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
    return f"{expression} == {value}"


def _host(row: Row) -> Condition:
    host = row["src"]
    return f"src == {host} or dst == {host}", f"client == {host} or server == {host}"


def _name(row: Row) -> Condition:
    text: str = row["server_name"] if "server_name" in row else row["qname"]
    name = '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"server_name == {name}", f"lower(qname) == {name}"


_VOLUME = {"bytes": Measure("sum(length)", "B"), "packets": Measure("count")}
_SENDERS = {"senders": Measure("distinct(src)")}

VIEWS = (
    View("hosts", {"src": "src"}, _VOLUME | {"peers": Measure("distinct(dst)")}, _host),
    View("names", {"server_name": "server_name"}, _VOLUME, _name, of="names"),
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
        {"qname": "lower(qname)"},  # some resolvers vary the case at random
        {
            "queries": Measure("count"),
            "errors": Measure('count(where=rcode != "NOERROR")'),
            "timeouts": Measure('count(where=status == "timeout")'),
            "reply_p90": Measure("p90(latency)", "s"),
        },
        _name,
        of="dns",
    ),
)
