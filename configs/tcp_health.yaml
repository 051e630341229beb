# Network or server: for each service, the seconds that its clients waited, and on what.
#   CAPTURE=trace.pcap streampipe run configs/tcp_health.yaml
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire, t: 4096}
  analysed: {type: tcp_analysis, input: ordered}
  segments: {type: filter, input: analysed, where: server is not missing and not duplicate}
  services:
    type: aggregate
    input: segments
    window: {size: "${WINDOW:-1m}"}
    by: [server, server_port]
    max_keys: 10000
    metrics:
      packets: {type: count}
      retransmissions: {type: count, where: retransmission}
      zero_windows: {type: count, where: zero_window}
      response_time: {type: quantiles, field: response_time, q: [0.5, 0.99]}
      network_s: {type: sum, field: network_delay}
      loss_s: {type: sum, field: loss_delay}
      server_s: {type: sum, field: server_delay}
      receiver_s: {type: sum, field: receiver_delay}
  causes:
    type: derive
    input: services
    fields:
      cause: >-
        if(network_s + loss_s + server_s + receiver_s == 0, "none",
        if(receiver_s > network_s and receiver_s > loss_s and receiver_s > server_s, "receiver",
        if(loss_s > network_s and loss_s > server_s, "loss",
        if(server_s > network_s, "server", "network"))))
sinks:
  out: {type: table, input: causes}
