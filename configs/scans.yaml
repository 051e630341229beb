# Signs of scans and SYN floods, from the TCP handshakes that fail. A quiet network prints nothing.
#   CAPTURE=trace.pcap streampipe run configs/scans.yaml
sources:
  wire: {type: pcap, path: "${CAPTURE}"}
operators:
  ordered: {type: reorder, input: wire, t: 4096}
  handshakes: {type: tcp_rtt, input: ordered}
  failed: {type: filter, input: handshakes, where: 'status != "ok"'}

  # One client that fails to reach many hosts, or many ports.
  clients:
    type: aggregate
    input: failed
    window: {size: "${WINDOW:-1m}"}
    by: [client]
    metrics:
      attempts: {type: count}
      hosts: {type: distinct, field: server}
      ports: {type: distinct, field: server_port}
  # Past max_keys, clients share a row that has no `client`. That is a flood's mark, not a scan's.
  scans:
    type: filter
    input: clients
    where: "not coalesce(overflow, false) and max(hosts.lower, ports.lower) >= ${SCAN:-50}"

  # One service with many handshakes that are never finished.
  services:
    type: aggregate
    input: failed
    window: {size: "${WINDOW:-1m}"}
    by: [server, server_port]
    metrics:
      attempts: {type: count}
      clients: {type: distinct, field: client}
  floods:
    type: filter
    input: services
    where: "not coalesce(overflow, false) and attempts >= ${FLOOD:-1000}"
sinks:
  out: {type: table, input: [scans, floods]}
