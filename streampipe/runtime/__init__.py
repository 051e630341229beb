"""Runs a graph: scheduling, backpressure, accounting, shutdown and checkpoints."""
