# A capture on a live page and in Prometheus:
#   CAPTURE=trace.pcap streampipe run configs/dashboard.yaml --dashboard
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire}
  traffic:
    type: aggregate
    input: ordered
    window: 1s
    metrics:
      packets: {type: count}
      bytes: {type: sum, field: length}
      size_bytes: {type: quantiles, field: length, q: [0.5, 0.9, 0.99]}
      sizes: {type: histogram, field: length, buckets: 20}
      hosts: {type: distinct, field: src}
      talkers: {type: top, field: src, weight: length}
  ports:
    type: aggregate
    input: ordered
    window: 10s
    by: [proto, dst_port]
    metrics:
      bytes: {type: sum, field: length}
      clients: {type: distinct, field: src, precision: 10}
sinks:
  metrics: {type: prometheus, input: [traffic, ports], listen: "${METRICS_LISTEN:-127.0.0.1:9464}"}
