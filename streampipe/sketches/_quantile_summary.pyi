# Only other compiled modules use this one: see _quantile_summary.pxd.
