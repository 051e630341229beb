"""Where results go. Each takes its YAML options: `sinks.jsonl("out.jsonl")`."""

from typing import TYPE_CHECKING

from streampipe.exports import export_lazily

if TYPE_CHECKING:
    from streampipe.sinks.callback import Callback as callback
    from streampipe.sinks.callback import Queue as queue
    from streampipe.sinks.csv import Csv as csv
    from streampipe.sinks.dashboard import Dashboard as dashboard
    from streampipe.sinks.jsonl import JsonLines as jsonl
    from streampipe.sinks.kafka import Kafka as kafka
    from streampipe.sinks.parquet import Parquet as parquet
    from streampipe.sinks.prometheus import Prometheus as prometheus
    from streampipe.sinks.state import States as state
    from streampipe.sinks.table import Table as table
    from streampipe.sinks.webhook import Webhook as webhook

__all__ = [
    "callback",
    "csv",
    "dashboard",
    "jsonl",
    "kafka",
    "parquet",
    "prometheus",
    "queue",
    "state",
    "table",
    "webhook",
]

export_lazily(
    __name__,
    callback="callback.Callback",
    csv="csv.Csv",
    dashboard="dashboard.Dashboard",
    jsonl="jsonl.JsonLines",
    kafka="kafka.Kafka",
    parquet="parquet.Parquet",
    prometheus="prometheus.Prometheus",
    queue="callback.Queue",
    state="state.States",
    table="table.Table",
    webhook="webhook.Webhook",
)
