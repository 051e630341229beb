"""Packet decoding: capture files, link layers, tunnels, IP, DNS and flow export. No I/O."""
