"""What the socket sources share: binding, framing, TLS and serving many connections."""
