# Latency percentiles for each service, from one Kafka topic to another. Killed and started again,
# it counts every request once. Messages look like {"ts": 1767607200.25, "service": "cart", "ms": 12}.
sources:
  requests:
    type: kafka
    brokers: "${BROKERS:-127.0.0.1:9092}"
    topic: requests
    group: latency
    time: ts
    types: {service: text, ms: number}
operators:
  latency:
    type: aggregate
    input: requests
    window: {size: 10s, lateness: 2s}
    by: [service]
    metrics:
      requests: {type: count}
      ms: {type: quantiles, field: ms, q: [0.5, 0.99]}
sinks:
  out: {type: kafka, input: latency, brokers: "${BROKERS:-127.0.0.1:9092}", topic: latency, key: service}
checkpoint: {path: "${STATE:-state/latency}", every: 5s}
