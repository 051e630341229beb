# Only other compiled modules use this one: see quantile_reading.pxd.
