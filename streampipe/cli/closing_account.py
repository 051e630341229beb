"""What a command says when its run is over: the losses first, and then a line for each node."""

import sys
from collections.abc import Mapping
from typing import Any, TextIO

from streampipe.batch.times import SECOND
from streampipe.component.account import lost_of
from streampipe.component.durations import duration_text
from streampipe.errors import StreampipeError, printable
from streampipe.runtime.loss import Loss, Nodes, loss_of

_WORTH_SAYING = 0.01
_CAUSES_AND_CURES = {
    "late": ("that came after their window had closed", "Give the window a longer lateness."),
    "no_time": ("that have no time", "Name the field that holds it with the source's time."),
    "bad_time": ("whose time could not be read", "Set the source's time_format or time_unit."),
    "far_future": ("dated far ahead", "Check the senders' clocks."),
    "malformed": ("that could not be parsed", "Check that the input has the format that is set."),
    "wrong_type": ("with a value of the wrong type", "Set the source's types for that field."),
    "too_long": ("on lines that are too long", "Raise the source's max_line."),
    "truncated": ("that were cut short", "Copy the file again, once it is complete."),
    "kernel": ("that the kernel had no room for", "Raise buffer_mb, or narrow the input."),
    "expired": ("that the broker had deleted", "Lengthen the topic's retention."),
    "no_template": ("that had no template", "Have the exporter send its templates more often."),
    "queue_full": ("that it could not write in time", "Speed up whatever receives them."),
    "undelivered": ("that it could not deliver", "Check whatever receives them."),
    "rejected": ("that the receiver refused", "Look in the receiver's log."),
    "reset": ("that it held when it was reset", "Only an edit of its config does that."),
}


def print_account(report: dict[str, Any]) -> None:
    """On stderr."""
    print_loss(report["nodes"], sys.stderr)
    rows = [("node", "in", "out", "")]
    rows += [
        (name, f"{node['in']:,}", f"{node['out']:,}", ", ".join(_remarks(node)))
        for name, node in report["nodes"].items()
    ]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for name, received, sent, remark in rows:
        line = f"{name:<{widths[0]}}  {received:>{widths[1]}}  {sent:>{widths[2]}}  {remark}"
        print(line.rstrip(), file=sys.stderr)


def print_loss(nodes: Nodes, file: TextIO) -> None:
    """If it is over 1%."""
    if (loss := loss_of(nodes)) and loss.share > _WORTH_SAYING:
        print(printable(_sentence(loss, nodes)), file=file)


def check_loss(nodes: Nodes, most: float | None = None) -> None:
    """Raises if the run could use none of its records, or lost a share of over `most`."""
    if not (loss := loss_of(nodes)):
        return
    if loss.is_total:
        raise StreampipeError(f"none of the records could be used: {_cause_and_cure(loss, nodes)}")
    if most is not None and loss.share > most:
        raise StreampipeError(f"more than --max-loss {most:g} allows: {_sentence(loss, nodes)}")


def _sentence(loss: Loss, nodes: Nodes) -> str:
    share = f"{min(loss.share, 0.999) if loss.share < 1 else 1:.1%}".replace(".0%", "%")
    share = share if loss.share >= 0.001 else "Under 0.1%"
    return f"{share} of the records were lost: {_cause_and_cure(loss, nodes)}"


def _cause_and_cure(loss: Loss, nodes: Nodes) -> str:
    node = nodes[loss.node]
    cause, cure = _CAUSES_AND_CURES.get(loss.reason, ("records", "The warnings say why."))
    if loss.reason == "late":
        cause, cure = _about_late(node) or (cause, cure)
    return f"{loss.node} dropped {node['dropped'][loss.reason]:,} {cause} ({loss.reason}). {cure}"


def _about_late(node: Mapping[str, Any]) -> tuple[str, str] | None:
    gauges, cause = node.get("gauges", {}), _CAUSES_AND_CURES["late"][0]
    if needed := gauges.get("lateness_needed"):
        lateness = duration_text(round(needed * SECOND))
        return cause, f"Set the window's lateness to {lateness} to keep them."
    if needed := gauges.get("t_needed"):
        return "that were too far out of order", f"Set its t to {needed} to keep them."
    return (cause, "Raise its wait.") if node["type"] == "merge" else None


def _remarks(node: Mapping[str, Any]) -> list[str]:
    lost = lost_of(node["dropped"])
    remarks = [f"absorbed {node['absorbed']:,}"] if node["absorbed"] else []
    remarks += [f"held {node['held']:,}"] if node["held"] else []
    remarks += [f"dropped {count:,} {why}" for why, count in lost.items()]
    remarks += [f"left out {n:,} {why}" for why, n in node["dropped"].items() if why not in lost]
    remarks += [f"{n:,} {what}" for what, n in node["noted"].items() if what not in node["dropped"]]
    left = node["out"] + node["absorbed"] + node["held"] + sum(node["dropped"].values())
    if unexplained := node["in"] + node["produced"] - left:
        remarks.append(f"{abs(unexplained):,} NOT ACCOUNTED FOR")
    if t_needed := node.get("gauges", {}).get("t_needed"):
        remarks.append(f"out of order: a reorder of {t_needed:,} records sorts it")
    return remarks
