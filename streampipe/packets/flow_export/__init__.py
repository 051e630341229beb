"""NetFlow v5 and v9, IPFIX and sFlow v5, behind the `netflow` format and operator."""
