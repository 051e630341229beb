# Only other compiled modules use this one: see quantile_counting.pxd.
