# Tells a webhook when the slowest TCP handshakes to a port are certainly over 200 ms:
#   CAPTURE=trace.pcap ALERT_URL=https://... streampipe run configs/latency_alert.yaml
# To watch a link, make the source {type: interface, name: eth0, filter: tcp}.
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire}
  handshakes: {type: tcp_rtt, input: ordered}
  latency:
    type: aggregate
    input: handshakes
    window: 10s
    by: server_port
    metrics:
      handshakes: {type: count, field: rtt}
      rtt_seconds: {type: quantiles, field: rtt, q: [0.5, 0.99]}
  slow:
    type: alert
    input: latency
    when: rtt_seconds.p99.lower > 200ms and handshakes >= 20
    windows: 3
    resolve_after: 2
sinks:
  log: {type: jsonl, input: slow, path: "-"}
  pager: {type: webhook, input: slow, url: "${ALERT_URL:-http://127.0.0.1:8080/alerts}"}
  metrics: {type: prometheus, input: latency, listen: "${METRICS_LISTEN:-127.0.0.1:9464}"}
