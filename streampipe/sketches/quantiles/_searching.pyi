# Only other compiled modules use this one: see _searching.pxd.
