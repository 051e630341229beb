"""The rank convention that every quantile answer follows, and the answer's shape."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from numbers import Real

from streampipe.errors import ConfigError


@dataclass(frozen=True, slots=True)
class QuantileEstimate:
    """`lower <= true value <= upper`, and `value` is within `rank_error` records of its rank.

    The three values are None when nothing has been seen.
    """

    q: float
    value: float | None
    lower: float | None
    upper: float | None
    rank_error: float


@lru_cache(maxsize=1024)
def as_decimal(q: float) -> Fraction:
    """`q` as the decimal that the user wrote: 0.07 is 7/100, though the float is a little more."""
    if not isinstance(q, Real | Decimal):
        raise ConfigError(f"q must be a number between 0 and 1, not {q!r}")
    if not 0 <= q <= 1:
        raise ConfigError(f"q must be between 0 and 1, not {q}. For p99, write 0.99.")
    return Fraction(str(q))


@lru_cache(maxsize=4096)
def rank_of(q: float, count: int) -> int:
    """The q-quantile of `count` values is the ⌈q·count⌉-th smallest, and at least the first."""
    share = as_decimal(q)
    return max(1, -(-share.numerator * count // share.denominator))


def percentile_name(q: float) -> str:
    """0.5 is p50, and 0.999 is p99.9."""
    return f"p{(Decimal(str(q)) * 100).normalize():f}"
