"""The `lookup` operator, and the tables that it reads: CSV and MaxMind DB."""
