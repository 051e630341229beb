# Watches how evenly traffic is spread over destinations. A flood at one of them pulls the entropy down.
# Ten seconds of made-up traffic, with a flood at 192.0.2.0 in the last four.
sources:
  usual: {type: traffic, packets: 200000, rate: 20000, disorder: 0, seed: 1}
  flood: {type: traffic, packets: 200000, rate: 50000, disorder: 0, seed: 2, start: "2026-01-05T10:00:06Z"}
operators:
  aimed: {type: derive, input: flood, fields: {dst: "prefix(dst)"}}
  spread:
    type: aggregate
    input: [usual, aimed]
    window: {size: 2s}
    metrics:
      packets: {type: count}
      destination_bits: {type: entropy, field: dst}
      source_pairs: {type: moment, field: src, order: 2}
sinks:
  out: {type: table, input: spread}
