# The health of each DNS server: how fast it answers, how often it fails, and what it is asked.
#   CAPTURE=trace.pcap streampipe run configs/dns.yaml
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire, t: 4096}
  queries: {type: dns, input: ordered}
  in_ms: {type: derive, input: queries, fields: {latency_ms: latency * 1000}}
  servers:
    type: aggregate
    input: in_ms
    window: {size: "${WINDOW:-1m}"}
    by: [server]
    max_keys: 1000
    metrics:
      queries: {type: count}
      timeouts: {type: count, where: 'status == "timeout"'}
      latency_ms: {type: quantiles, field: latency_ms, q: [0.5, 0.9, 0.99]}
      rcodes: {type: top, field: rcode, k: 3}
      domains: {type: top, field: domain, k: 3}
      nonexistent: {type: top, field: domain, k: 3, where: 'rcode == "NXDOMAIN"'}
sinks:
  out: {type: table, input: servers}
