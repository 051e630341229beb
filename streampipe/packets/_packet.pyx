"""Gives Python the enums of _packet.pxd."""
