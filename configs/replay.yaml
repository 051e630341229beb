# Plays a capture back 100 times as fast as it happened, and prints each second's traffic.
sources:
  wire: {type: pcap, path: "${CAPTURE}", speed: 100}
operators:
  ordered: {type: reorder, input: wire, t: 16}
  stats:
    type: aggregate
    input: ordered
    window: {size: 1s}
    metrics:
      packets: {type: count}
      bytes: {type: sum, field: length}
sinks:
  out: {type: table, input: stats}
