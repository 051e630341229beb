"""The `alert` operator."""
