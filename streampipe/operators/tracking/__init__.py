"""The capped, expiring table behind `tcp_rtt`, `dns`, `flows` and `interarrival`."""
