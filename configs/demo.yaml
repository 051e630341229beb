# Made-up traffic, put back in order and summarised every two seconds. `make demo` runs this.
sources:
  wire: {type: traffic, packets: 1000000, rate: 100000, hosts: 10000, disorder: 0.02, seed: 1}
operators:
  ordered: {type: reorder, input: wire, by: ts, t: 1024}
  stats:
    type: aggregate
    input: ordered
    window: {size: 2s}
    metrics:
      packets: {type: count}
      size: {type: quantiles, field: length, q: [0.5, 0.9, 0.99]}
      talkers: {type: top, field: src, weight: length, k: 3}
      hosts: {type: distinct, field: src}
sinks:
  out: {type: table, input: stats}
