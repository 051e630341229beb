"""`Distinct`: how many different keys, exactly at first and then by HyperLogLog."""
