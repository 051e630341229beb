# Only other compiled modules use this one: see _quantile_packing.pxd.
