"""Batches in, batches out. Use `stream | operators.NAME.pipe(...)`, with the YAML options."""

# ruff: noqa: A004

from typing import TYPE_CHECKING

from streampipe.exports import export_lazily

if TYPE_CHECKING:
    from streampipe.operators.adversary import adversary
    from streampipe.operators.aggregate import aggregate
    from streampipe.operators.alert import alert
    from streampipe.operators.derive import derive
    from streampipe.operators.dns import dns
    from streampipe.operators.filter import filter
    from streampipe.operators.flows import flows
    from streampipe.operators.interarrival import interarrival
    from streampipe.operators.merge import merge
    from streampipe.operators.netflow import netflow
    from streampipe.operators.reorder import reorder
    from streampipe.operators.shuffle import shuffle
    from streampipe.operators.tcp_rtt import tcp_rtt

__all__ = [
    "adversary",
    "aggregate",
    "alert",
    "derive",
    "dns",
    "filter",
    "flows",
    "interarrival",
    "merge",
    "netflow",
    "reorder",
    "shuffle",
    "tcp_rtt",
]

export_lazily(__name__)
