"""The part of a capture's summary that says where the time of its TCP connections went."""

from collections.abc import Iterator
from typing import Any

from streampipe import metrics
from streampipe.cli.summaries.collector import Rows
from streampipe.operators.columns.derive import Derive
from streampipe.operators.columns.filter import Filter
from streampipe.operators.ordering.sort import Sort
from streampipe.operators.tracking.tcp_analysis import TcpAnalysis
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.output.display import number_text
from streampipe.runtime.graph import Node

PARTS = ("tcp", "slowest-servers")
MUTED = ("each-segment", "each-server")
_CAUSES = ("network", "loss", "server", "receiver")
_DELAYS = [f"{cause}_delay" for cause in _CAUSES]
_TROUBLES = {
    "retransmissions": ("retransmission and not duplicate", "retransmitted"),
    "out_of_order": ("out_of_order", "out of order"),
    "zero_windows": ("zero_window", "with a zero window"),
    "duplicates": ("duplicate", "captured twice"),
}


def nodes(packets: str, top: int, quantiles: tuple[float, ...]) -> list[Node]:
    totals = {
        "packets": metrics.count("server_port"),
        **{name: metrics.count(where=where) for name, (where, _) in _TROUBLES.items()},
        **{name: metrics.quantiles(name, q=quantiles) for name in ("ack_rtt", "response_time")},
    }
    delays = {name: metrics.sum(name) for name in _DELAYS}
    total = " + ".join(_DELAYS)
    return [
        Node("each-segment", TcpAnalysis(), (packets,)),
        Node("tcp", Aggregate(metrics=totals), ("each-segment",)),
        Node("each-delay", Filter(where=f"{total} > 0"), ("each-segment",)),
        Node(
            "each-server", Aggregate(by=("server", "server_port"), metrics=delays), ("each-delay",)
        ),
        Node("whole-delay", Derive(fields={"delay": total}), ("each-server",)),
        Node("slowest-servers", Sort(by="delay", descending=True, limit=top), ("whole-delay",)),
    ]


def found(rows: dict[str, Rows]) -> dict[str, Any]:
    (totals,) = rows["tcp"]
    servers = {"slowest_servers": rows["slowest-servers"]}
    return {"tcp": totals | servers} if totals["packets"] else {}


def describe(tcp: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    troubles = [
        f"{tcp[name]:,} {words} ({tcp[name] / tcp['packets']:.1%})"
        for name, (_, words) in _TROUBLES.items()
        if tcp[name]
    ]
    yield "TCP packets", [", ".join(troubles) or "none retransmitted or out of order"]
    if tcp["slowest_servers"]:
        yield "longest waits", [_waits(server) for server in tcp["slowest_servers"]]


def _waits(row: dict[str, Any]) -> str:
    shares = {cause: row[f"{cause}_delay"] / row["delay"] for cause in _CAUSES}
    largest = sorted(shares.items(), key=lambda item: -item[1])
    causes = ", ".join(f"{cause} {share:.0%}" for cause, share in largest if share >= 0.005)
    # Past the aggregate's cap, the remaining servers share one row.
    server = f"{row['server']} port {row['server_port']}" if row["server"] else "other servers"
    return f"{server}  {number_text(row['delay'])} s: {causes}"
