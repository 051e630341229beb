"""Sinks that hand records to another program."""
