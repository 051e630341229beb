"""Sinks that write a file or stdout."""
