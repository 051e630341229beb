# Only other compiled modules use this one: see _selecting.pxd.
