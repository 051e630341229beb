"""Where results go. Each takes its YAML options: `sinks.jsonl("out.jsonl")`."""

from streampipe.sinks.callback import Callback, Queue
from streampipe.sinks.csv import Csv
from streampipe.sinks.jsonl import JsonLines
from streampipe.sinks.table import Table

callback = Callback
csv = Csv
jsonl = JsonLines
queue = Queue
table = Table

__all__ = ["callback", "csv", "jsonl", "queue", "table"]
