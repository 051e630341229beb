# Collects NetFlow v5 and v9, IPFIX and sFlow on one port, and shows each exporter's traffic.
#   LISTEN=0.0.0.0:2055 streampipe run configs/flow-collector.yaml
sources:
  routers: {type: udp, listen: "${LISTEN:-127.0.0.1:2055}", format: netflow}
operators:
  traffic:
    type: aggregate
    input: routers
    window: {size: "${WINDOW:-1m}"}
    by: [exporter]
    max_keys: 1000
    metrics:
      flows: {type: count}
      packets: {type: sum, field: packets}
      mbit_s: {type: rate, field: bytes, scale: 0.000008}
      sources: {type: top, field: src, weight: bytes, k: 5}
      destinations: {type: top, field: dst, weight: bytes, k: 5}
      ports: {type: top, field: dst_port, weight: bytes, k: 5}
sinks:
  out: {type: table, input: traffic}
