"""Live percentiles, top talkers and counts from packet and event streams, with error bounds."""
