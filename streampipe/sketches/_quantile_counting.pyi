# Only other compiled modules use this one: see _quantile_counting.pxd.
