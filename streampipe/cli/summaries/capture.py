"""The summary of a capture."""

from collections.abc import Iterator
from typing import Any

from streampipe import metrics
from streampipe.batch import Kind
from streampipe.batch.times import SECOND, parse_time
from streampipe.cli.log_filter import muted
from streampipe.cli.summaries import conversations
from streampipe.cli.summaries.collector import collect
from streampipe.component import SourceSpec
from streampipe.operators.ordering.reorder import Reorder
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.output.display import cell_lines, number_text
from streampipe.packets.unread import spelled_out, unopened_kinds, unread_of
from streampipe.runtime.graph import Node

_TOP = 5


def measure(source: SourceSpec) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary, and the report of the run that made it."""
    totals = Aggregate(
        metrics={
            "packets": metrics.count(),
            "bytes": metrics.sum("length"),
            "first_time": metrics.min("ts"),
            "last_time": metrics.max("ts"),
            "ip_packets": metrics.count("ip_version"),
            "tcp_packets": metrics.count(where="proto == tcp"),
            "udp_packets": metrics.count(where="proto == udp"),
            "length": metrics.quantiles("length", q=(0, 0.5, 0.9, 0.99, 1)),
            "sources": metrics.distinct("src"),
            "destinations": metrics.distinct("dst"),
            "top_sources_by_bytes": metrics.top("src", weight="length", k=_TOP),
            "top_sources_by_packets": metrics.top("src", k=_TOP),
            "top_destinations_by_bytes": metrics.top("dst", weight="length", k=_TOP),
            "top_destination_ports": metrics.top("dst_port", k=_TOP),
        }
    )
    nodes = [
        Node("input", source),
        Node("ordered", Reorder(t=4096), ("input",)),
        Node("totals", totals, ("ordered",)),
        *conversations.nodes("ordered", _TOP),
    ]
    with muted(*conversations.TRACKERS):  # the summary shows what they would warn of
        rows, report = collect(nodes, ["totals", *conversations.PARTS])
    summary, read = rows["totals"][0], report["nodes"]["input"]
    first, last = (parse_time(summary[end] or "") for end in ("first_time", "last_time"))
    summary["seconds"] = None if first is None or last is None else (last - first) / SECOND
    summary["t_needed"] = report["nodes"]["ordered"]["gauges"]["t_needed"]
    summary |= conversations.found(rows, report)
    return summary | {"dropped": read["dropped"], "noted": read["noted"]}, report


def describe(summary: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    """A label and its lines, for each part of the summary."""
    packets, seconds = summary["packets"], summary["seconds"]
    rates = ["", ""]
    if seconds:
        megabits = summary["bytes"] * 8 / seconds / 1e6
        rates = [
            f"  ({number_text(packets / seconds)} a second)",
            f"  ({number_text(megabits)} Mbit/s)",
        ]
    yield "packets", [f"{packets:,}{rates[0]}"]
    yield "bytes", [f"{summary['bytes']:,}{rates[1]}"]
    if not packets:
        return
    if seconds is not None:
        yield (
            "time",
            [f"{summary['first_time']} to {summary['last_time']}  ({number_text(seconds)} s)"],
        )
        t = summary["t_needed"]
        yield (
            "order",
            [f"out of order: a reorder of {t:,} records sorts it" if t else "in time order"],
        )
    ip, tcp, udp = (summary[f"{name}_packets"] for name in ("ip", "tcp", "udp"))
    counts = {"TCP": tcp, "UDP": udp, "other IP": ip - tcp - udp, "no IP header read": packets - ip}
    yield (
        "protocols",
        [", ".join(f"{name} {n:,} ({n / packets:.1%})" for name, n in counts.items() if n)],
    )
    yield from _unread(summary["noted"], packets)
    yield "length", cell_lines(Kind.QUANTILES, summary["length"])
    for name in ("sources", "destinations") if ip else ():
        yield name, cell_lines(Kind.ESTIMATE, summary[name])
    for name, value in summary.items():
        if name.startswith("top_") and value:
            yield name.replace("_", " "), cell_lines(Kind.TOP, value)
    yield from conversations.describe(summary)


def _unread(noted: dict[str, int], packets: int) -> Iterator[tuple[str, list[str]]]:
    if lines := [f"{spelled_out(name)}: {n:,} ({n / packets:.1%})" for name, n in unread_of(noted)]:
        yield "not understood", lines
    if kinds := unopened_kinds(noted, packets):
        yield "hint", [f"add --set tunnels=true to see inside {' and '.join(kinds)}"]
