from streampipe.sinks.delivery import alertmanager as _alertmanager
from streampipe.sinks.delivery import callback as _callback
from streampipe.sinks.delivery import kafka as _kafka
from streampipe.sinks.delivery import webhook as _webhook
from streampipe.sinks.files import csv as _csv
from streampipe.sinks.files import history_file as _history_file
from streampipe.sinks.files import jsonl as _jsonl
from streampipe.sinks.files import parquet as _parquet
from streampipe.sinks.files import pcap as _pcap
from streampipe.sinks.files import state as _state
from streampipe.sinks.files import table as _table
from streampipe.sinks.views import dashboard as _dashboard
from streampipe.sinks.views import prometheus as _prometheus

alertmanager = _alertmanager.Alertmanager
callback = _callback.Callback
csv = _csv.Csv
dashboard = _dashboard.Dashboard
history = _history_file.HistorySpec
jsonl = _jsonl.JsonLines
kafka = _kafka.Kafka
parquet = _parquet.Parquet
pcap = _pcap.Pcap
prometheus = _prometheus.Prometheus
queue = _callback.Queue
state = _state.States
table = _table.Table
webhook = _webhook.Webhook
