"""Operators that treat each record alone: they keep it, drop it or add columns."""
