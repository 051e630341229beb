"""Small summaries of large streams."""
