# Response sizes and the busiest clients of a web log with the fields time, host, response and bytes.
# LOG may be JSON Lines, CSV, TSV or Parquet, plain or compressed. Add `follow: true` to keep watching.
sources:
  log: {type: file, path: "${LOG}"}
operators:
  stats:
    type: aggregate
    input: log
    window: {size: 1h}
    metrics:
      requests: {type: count}
      errors: {type: count, where: "response >= 400"}
      size: {type: quantiles, field: bytes, q: [0.5, 0.9, 0.99]}
      clients: {type: top, field: host, weight: bytes, k: 3}
sinks:
  out: {type: table, input: stats}
