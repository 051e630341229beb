"""Operators that change the order of records."""
