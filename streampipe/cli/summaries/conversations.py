"""The parts of a capture's summary that it has only if it holds TCP or DNS."""

from collections.abc import Iterator
from typing import Any

from streampipe import metrics
from streampipe.batch import Kind
from streampipe.cli.summaries import tcp_health
from streampipe.cli.summaries.collector import Rows
from streampipe.operators.tracking.dns import Dns
from streampipe.operators.tracking.tcp_rtt import TcpRtt
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.output.display import cell_lines
from streampipe.runtime.graph import Node

PARTS = ("handshakes", "dns", *tcp_health.PARTS)
TRACKERS = ("each-handshake", "each-query", *tcp_health.MUTED)
_QUANTILES = (0.5, 0.9, 0.99)


def nodes(packets: str, top: int) -> list[Node]:
    handshakes = {
        "count": metrics.count(),
        "status": metrics.top("status"),
        "measured": metrics.count("rtt"),
        "rtt": metrics.quantiles("rtt", q=_QUANTILES),
    }
    queries = {
        "count": metrics.count(),
        "status": metrics.top("status"),
        "rcode": metrics.top("rcode"),
        "latency": metrics.quantiles("latency", q=_QUANTILES),
        "top_domains": metrics.top("domain", k=top),
    }
    return [
        Node("each-handshake", TcpRtt(), (packets,)),
        Node("handshakes", Aggregate(metrics=handshakes), ("each-handshake",)),
        *tcp_health.nodes(packets, top, _QUANTILES),
        Node("each-query", Dns(), (packets,)),
        Node("dns", Aggregate(metrics=queries), ("each-query",)),
    ]


def found(rows: dict[str, Rows], report: dict[str, Any]) -> dict[str, Any]:
    parts = {name: rows[name][0] for name in ("handshakes", "dns") if rows[name][0]["count"]}
    if "dns" in parts:
        parts["dns"]["malformed"] = report["nodes"]["each-query"]["dropped"].get("malformed", 0)
    return parts | tcp_health.found(rows)


def describe(summary: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    if handshakes := summary.get("handshakes"):
        done = sum(entry["value"] for entry in handshakes["status"] if entry["key"] == "ok")
        repeated = done - handshakes["measured"]
        untimed = f"  ({repeated:,} with retransmissions give no round trip)" if repeated else ""
        shares = _shares(handshakes["status"])
        yield "TCP handshakes", [f"{handshakes['count']:,}: {shares}{untimed}"]
        yield from _milliseconds("round trip", handshakes["rtt"])
    if tcp := summary.get("tcp"):
        yield from _milliseconds("ACK round trip", tcp["ack_rtt"])
        yield from _milliseconds("response time", tcp["response_time"])
        yield from tcp_health.describe(tcp)
    if dns := summary.get("dns"):
        skipped = f"  ({dns['malformed']:,} malformed messages)" if dns["malformed"] else ""
        yield "DNS queries", [f"{dns['count']:,}: {_shares(dns['status'])}{skipped}"]
        if dns["rcode"]:
            yield "DNS responses", [_shares(dns["rcode"])]
        yield from _milliseconds("DNS latency", dns["latency"])
        if dns["top_domains"]:
            yield "top domains", cell_lines(Kind.TOP, dns["top_domains"])


def _shares(top: list[dict[str, Any]]) -> str:
    return ", ".join(f"{entry['key']} {entry['value']:,}" for entry in top)


def _milliseconds(label: str, quantiles: list[dict[str, Any]]) -> Iterator[tuple[str, list[str]]]:
    if quantiles[0]["value"] is not None:
        parts = ("value", "lower", "upper")
        scaled = [entry | {part: entry[part] * 1000 for part in parts} for entry in quantiles]
        yield f"{label} (ms)", cell_lines(Kind.QUANTILES, scaled)
