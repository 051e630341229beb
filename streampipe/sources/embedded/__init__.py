"""Sources that a Python program feeds."""
