"""What `summary` measures in each kind of file, and how it shows it."""
