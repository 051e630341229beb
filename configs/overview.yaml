# How much traffic there is, and who sends it.
#   CAPTURE=trace.pcap streampipe run configs/overview.yaml
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire, t: 4096}
  networks: {type: derive, input: ordered, fields: {network: "prefix(src, 24, 64)"}}
  traffic:
    type: aggregate
    input: networks
    window: {size: "${WINDOW:-10s}"}
    metrics:
      packets: {type: count}
      mbit_s: {type: rate, field: length, scale: 0.000008}
      size: {type: quantiles, field: length, q: [0.5, 0.9, 0.99]}
      hosts: {type: distinct, field: src}
      talkers: {type: top, field: src, weight: length, k: 5}
      networks: {type: top, field: network, weight: length, k: 5}
      ports: {type: top, field: dst_port, k: 5}
sinks:
  out: {type: table, input: traffic}
