"""Runs on Dask: workers turn parts of the input into states, and the driver merges them."""
