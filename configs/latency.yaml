# Who is slow: the round-trip times and failures of TCP handshakes, for each service.
#   CAPTURE=trace.pcap streampipe run configs/latency.yaml
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire, t: 4096}
  handshakes: {type: tcp_rtt, input: ordered}
  in_ms:
    type: derive
    input: handshakes
    fields: {rtt_ms: rtt * 1000, server_ms: server_rtt * 1000}
  services:
    type: aggregate
    input: in_ms
    window: {size: "${WINDOW:-1m}"}
    by: [server, server_port]
    max_keys: 10000
    metrics:
      attempts: {type: count}
      refused: {type: count, where: 'status == "refused"'}
      unanswered: {type: count, where: 'status == "unanswered"'}
      retried: {type: count, where: retransmits > 0}
      rtt_ms: {type: quantiles, field: rtt_ms, q: [0.5, 0.99]}
      server_ms: {type: quantiles, field: server_ms, q: [0.5, 0.99]}
sinks:
  out: {type: table, input: services}
