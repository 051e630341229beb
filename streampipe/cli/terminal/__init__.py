"""What `top` measures, and how it shows it."""
