"""The small language of `where` and `derive`, evaluated a whole column at a time."""

from streampipe.expressions.expression import Expression

__all__ = ["Expression"]
