"""What the `prometheus` and `dashboard` sinks are made of."""
