"""The parts of `aggregate`: when windows close, and what each one holds."""
