"""Capture files: where each packet lies in pcap or pcapng. packets.py decodes them."""
