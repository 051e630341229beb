"""Sketches that keep a random sample: `Reservoir` and `Moments`."""
