"""Quantiles with bounds that hold in any order, and the least error at the target quantiles.

The modules that this one is built on, from the bottom up. All but `arguments` are compiled.

    arguments   checks on the settings, values and weights that a caller gives
    _summary    the kept values with bounds on their ranks: merging and querying
    _packing    the summary's compact encoding, in `_varints`
    _pruning    which entries to drop when the summary outgrows its budget
    _sorting    radix sort of weighted keys
    _tally      integers from a narrow range, counted in a table
    _searching  where values fall among the entries
    _selecting  the keys at a few ranks, without sorting
    _reading    input arrays as 64-bit keys that sort as the numbers do
    _counting   adding a chunk of values to a summary
    _grid       exact counts on a logarithmic grid, which keep the bounds within 2%
    _shared     the settings and working memory that sketches share
    _unpacked   a summary and its grid, kept in step
    _block      one sketch's own memory: those two packed, and its `_buffer` of waiting values
    _estimates  values and bounds, from the summary and the grid together
    _report     many sketches' estimates as dicts or JSON
    _state      one sketch as a Python object
    _answers    its ranks and histograms
    _storage    a sketch as bytes

`_store` holds the sketches of many keys, for the metrics.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

from streampipe.envelope import seal, unseal
from streampipe.errors import ConfigError
from streampipe.sketches.contract import Sketch, require_same_class
from streampipe.sketches.number_sketch import rankable
from streampipe.sketches.quantiles._answers import histogram_rows, report, weight_to
from streampipe.sketches.quantiles._state import State
from streampipe.sketches.quantiles._storage import dump, load
from streampipe.sketches.quantiles.arguments import checked_q
from streampipe.sketches.ranks.convention import QuantileEstimate

__all__ = ["HistogramBucket", "Quantiles", "RankEstimate", "report"]

MAX_BUCKETS = 10_000
_TAG = b"QNTL"
_VERSION = 2


@dataclass(frozen=True, slots=True)
class RankEstimate:
    """About `value` of all `count` records, and certainly from `lower` to `upper` of them."""

    value: int
    lower: int
    upper: int
    count: int

    @property
    def share(self) -> float | None:
        """`value / count`, or None when nothing has been seen."""
        return self.value / self.count if self.count else None


@dataclass(frozen=True, slots=True)
class HistogramBucket:
    """About `count` records lie in `(start, end]`, and certainly from `lower` to `upper`.

    The first bucket of a histogram includes its start.
    """

    start: float
    end: float
    count: int
    lower: int
    upper: int


class Quantiles(State, Sketch):
    """A summary of a stream of numbers, whose answers carry bounds that always hold.

    `Quantiles(targets=(0.5, 0.9, 0.99), max_bytes=16384)` never holds more than `max_bytes`, and
    is exact while the distinct values fit. After that it keeps the rank bounds of Greenwald and
    Khanna ("Space-Efficient Online Computation of Quantile Summaries"), which hold in any order,
    and spends its memory around the `targets`. In random order their error then shrinks as a
    share of the stream, as Guha and McGregor ask ("Approximate Quantiles and the Order of the
    Stream"). Exact counts on a logarithmic grid keep `upper` within 2% of `lower` at every
    quantile. The same calls always give the same answers.

    >>> sizes = Quantiles()
    >>> sizes.update([1000, 3000, 9000], weights=[26, 11, 2])
    >>> sizes.quantile(0.9)
    QuantileEstimate(q=0.9, value=3000, lower=3000, upper=3000, rank_error=0)
    """

    __slots__ = ()

    @property
    def min(self) -> float | None:
        """The least value seen, or None."""
        return self.quantile(0).value

    @property
    def max(self) -> float | None:
        """The greatest value seen, or None."""
        return self.quantile(1).value

    def quantile(self, q: float) -> QuantileEstimate:
        """The ⌈q·count⌉-th smallest value, for any q from 0 to 1."""
        return QuantileEstimate(**report([self], (checked_q(q),))[0][0])

    def rank(self, value: float, *, inclusive: bool = True) -> RankEstimate:
        """How many records were at most `value`, or less than it if not `inclusive`."""
        return RankEstimate(*weight_to(self, rankable(value), inclusive))

    def histogram(self, buckets: int = 10) -> list[HistogramBucket]:
        """Ranges that hold equal shares of the records, from the minimum to the maximum.

        Equal values stay together, so ties give fewer buckets, and uneven ones.
        """
        if not isinstance(buckets, Integral) or not 1 <= buckets <= MAX_BUCKETS:
            raise ConfigError(
                f"buckets must be a whole number from 1 to {MAX_BUCKETS}, not {buckets!r}"
            )
        return [HistogramBucket(**row) for row in histogram_rows(self, int(buckets))]

    def merge(self, other: "Quantiles") -> None:
        """Add all that `other` has seen. This sketch keeps its own targets and budget."""
        require_same_class(Quantiles, other)
        self._merge(other)

    def to_bytes(self) -> bytes:
        """The whole state, versioned and checksummed, in at most `max_bytes`."""
        return seal(_TAG, _VERSION, dump(self))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """A sketch that continues exactly as the stored one would. Raises InputError on damage."""
        return load(cls, *unseal(data, _TAG, _VERSION, "Quantiles sketch"))

    def __repr__(self) -> str:
        return f"<Quantiles of {self.count} values in {self.nbytes} of {self.max_bytes} bytes>"
