# Every kind of node that keeps state. No record is late, so the rows do not depend on how late
# records are treated. The sketches are so small that they must estimate.
sources:
  wire: {type: pcap, path: "*.pcap"}
  log: {type: file, path: "*.log", format: jsonl}
  numbers: {type: numbers, count: 300000, rate: 5000, distribution: ranks, order: zigzag}
  traffic: {type: traffic, packets: 300000, rate: 5000, hosts: 10, disorder: 0}
  records:
    type: records
    time: at
    batch_size: 1
    items: [{at: 1767607200}, {at: 1767607220}, {at: 1767607240}, {at: 1767607259}]

operators:
  ordered: {type: reorder, input: wire, t: 8}
  shuffled: {type: shuffle, input: wire, t: 16}
  hidden: {type: adversary, input: wire, t: 16, strategy: highest, field: src_port}
  gaps: {type: interarrival, input: ordered, by: src}
  dns: {type: dns, input: ordered}
  flows: {type: flows, input: ordered, idle: 5s}
  tcp_rtt: {type: tcp_rtt, input: ordered}
  netflow: {type: netflow, input: ordered, ports: 2055}
  slow: {type: filter, input: log, where: ms > 90}
  derived:
    type: derive
    input: slow
    fields:
      rounded: abs(ceil(ms)) + floor(ms) + round(ms)
      curved: max(log(ms), min(sqrt(ms), 1))
      chosen: if(contains(host, "1"), coalesce(ms, 0), len(lower(host)))
      matched: startswith(host, "web") and endswith(host, "2")

  measured:
    type: aggregate
    input: ordered
    window: 20s
    by: proto
    metrics: &every_metric
      count: {type: count}
      sum: {type: sum, field: length}
      mean: {type: mean, field: src_port}
      rate: {type: rate, field: length, scale: 8}
      min: {type: min, field: ts}
      max: {type: max, field: src_port}
      distinct: {type: distinct, field: src_port, precision: 8}
      top: {type: top, field: src_port, weight: length, k: 2, capacity: 8}
      talkers: {type: top, field: src, k: 20}
      focused: {type: quantiles, field: src_port, max_bytes: 1024, q: [0.5]}
      gk: {type: quantiles, field: src_port, method: greenwald_khanna, epsilon: 0.1}
      sampling: {type: quantiles, field: src_port, method: sampling, size: 16}
      histogram: {type: histogram, field: length, buckets: 3}
  whole: {type: aggregate, input: ordered, metrics: *every_metric}
  unmergeable:
    type: aggregate
    input: ordered
    metrics:
      mp: {type: quantiles, field: src_port, q: [0.5], method: munro_paterson, size: 64}
      staggered: {type: quantiles, field: src_port, q: [0.5], method: random_order}
      known: {type: quantiles, field: src_port, q: [0.5, 0.99], method: random_order, length: 600}
      moment: {type: moment, field: src_port, samples: 16}
      entropy: {type: entropy, field: src, samples: 16}
      order: {type: order, field: src_port, samples: 32}
  merged: {type: merge, input: measured.state, by: proto, metrics: *every_metric}
  tumbling:
    type: aggregate
    input: ordered
    window: {size: 4s, lateness: 0}  # a default that is spelled out must resume too
    metrics: &totals {packets: {type: count}, ports: {type: sum, field: src_port}}
  sliding:
    type: aggregate
    input: gaps
    window: {size: 12s, slide: 8s, lateness: 1s}
    by: proto
    metrics: {packets: {type: count}, longest: {type: max, field: gap}}
  overflowing: {type: aggregate, input: ordered, window: 20s, by: src, max_keys: 3, metrics: *totals}
  shuffled_sums: {type: aggregate, input: shuffled, window: {count: 70}, metrics: *totals}
  hidden_sums: {type: aggregate, input: hidden, window: {count: 70}, metrics: *totals}
  alert: {type: alert, input: tumbling, when: packets > 39, windows: 2}
  requests:
    type: aggregate
    input: log
    window: 20s
    by: host
    metrics: {ms: {type: quantiles, field: ms}}
  number_sums: {type: aggregate, input: numbers, metrics: {sum: {type: sum, field: value}}}
  traffic_sums: {type: aggregate, input: traffic, metrics: {sum: {type: sum, field: length}}}
  record_sums: {type: aggregate, input: records, metrics: {count: {type: count}}}

sinks:
  packets_out: {type: jsonl, input: gaps, path: packets.jsonl}
  dns_out: {type: jsonl, input: dns, path: dns.jsonl}
  flows_out: {type: jsonl, input: flows, path: flows.jsonl}
  tcp_rtt_out: {type: jsonl, input: tcp_rtt, path: tcp_rtt.jsonl}
  netflow_out: {type: jsonl, input: netflow, path: netflow.jsonl}
  derived_out: {type: jsonl, input: derived, path: derived.jsonl}
  measured_out: {type: jsonl, input: measured, path: measured.jsonl}
  whole_out: {type: jsonl, input: whole, path: whole.jsonl}
  unmergeable_out: {type: jsonl, input: unmergeable, path: unmergeable.jsonl}
  merged_out: {type: jsonl, input: merged, path: merged.jsonl}
  sliding_out: {type: jsonl, input: sliding, path: sliding.jsonl}
  overflowing_out: {type: jsonl, input: overflowing, path: overflowing.jsonl}
  shuffled_out: {type: jsonl, input: shuffled_sums, path: shuffled.jsonl}
  hidden_out: {type: jsonl, input: hidden_sums, path: hidden.jsonl}
  alert_out: {type: jsonl, input: alert, path: alert.jsonl}
  requests_out: {type: jsonl, input: requests, path: requests.jsonl}
  numbers_out: {type: jsonl, input: number_sums, path: numbers.jsonl}
  traffic_out: {type: jsonl, input: traffic_sums, path: traffic.jsonl}
  records_out: {type: jsonl, input: record_sums, path: records.jsonl}
  csv_out: {type: csv, input: tumbling, path: tumbling.csv}
  table_out: {type: table, input: tumbling, path: tumbling.txt}
  parquet_out: {type: parquet, input: tumbling, path: tumbling.parquet}
  state_out: {type: state, input: measured, path: measured.state, probe: probe-a}

checkpoint: {path: state, every: 1h}
