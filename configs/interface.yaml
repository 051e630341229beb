# Sizes, top talkers and hosts on a live interface, every five seconds. It needs CAP_NET_RAW:
#   sudo INTERFACE=eth0 streampipe run configs/interface.yaml
sources:
  wire: {type: interface, name: "${INTERFACE:-lo}", filter: "ip or ip6"}
operators:
  stats:
    type: aggregate
    input: wire
    window: {size: 5s, lateness: 100ms}   # several CPUs fill the ring, not quite in order
    metrics:
      packets: {type: count}
      size: {type: quantiles, field: length, q: [0.5, 0.99]}
      talkers: {type: top, field: src, weight: length, k: 5}
      hosts: {type: distinct, field: src}
sinks:
  out: {type: table, input: stats}
