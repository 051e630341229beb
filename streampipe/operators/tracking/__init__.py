"""The capped, expiring table, and the operators that follow conversations in it."""
