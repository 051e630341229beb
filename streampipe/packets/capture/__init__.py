"""Capture files: where each packet lies in pcap or pcapng. decoder.py decodes them."""
