"""Some values of a stream, each with certain bounds on its rank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.number_sketch import Counts, Numbers
from streampipe.sketches.ranks import _rank_loops
from streampipe.sketches.ranks.convention import QuantileEstimate, rank_of


@dataclass(frozen=True)
class RankBounds(DeclaredState):
    """At most `below[i]` values are < `values[i]`, and at least `through[i]` are ≤ it.

    Counting < and ≤ separately handles ties. `values` ascends from the stream's least value
    to its greatest, so the last of `through` is the length of the stream.
    """

    values: Numbers
    below: Counts
    through: Counts

    @classmethod
    def exact(cls, values: Numbers) -> "RankBounds":
        ordered = np.sort(values)
        edges = np.ones(len(ordered) + 1, bool)
        edges[1:-1] = ordered[1:] != ordered[:-1]
        ranks = np.flatnonzero(edges)
        return cls(ordered[ranks[:-1]], ranks[:-1], ranks[1:])

    @classmethod
    def within(
        cls, extremes: Numbers, count: int, values: Numbers, below: Counts, through: Counts
    ) -> "RankBounds":
        """Join what is known of `values`, in any order, to the extremes of `count` values."""
        if not count:
            return cls.exact(extremes)
        values = np.concatenate([extremes, values])
        below = np.concatenate([[0, count - 1], below])
        through = np.concatenate([[1, count], through])
        order = np.argsort(values)
        values, first = np.unique(values[order], return_index=True)
        below = np.minimum.accumulate(np.minimum.reduceat(below[order], first)[::-1])[::-1]
        through = np.maximum.accumulate(np.maximum.reduceat(through[order], first))
        return cls(values, below, through)

    @property
    def count(self) -> int:
        return int(self.through[-1]) if len(self.through) else 0

    def at_most_below(self, values: Numbers) -> Counts:
        return np.append(self.below, self.count)[np.searchsorted(self.values, values, "left")]

    def at_least_through(self, values: Numbers) -> Counts:
        return np.append(0, self.through)[np.searchsorted(self.values, values, "right")]

    def joined(self, other: "RankBounds") -> "RankBounds":
        """The bounds for both streams together. The gaps between neighbours add."""
        common = np.result_type(self.values, other.values)
        return RankBounds(*_rank_loops.join(*self._padded(common), *other._padded(common)))

    def _padded(self, dtype: DTypeLike) -> tuple[Numbers, Counts, Counts]:
        """The arrays, with the ranks of a value above them all and of one below them all."""
        below = np.concatenate([self.below, [self.count]])
        return self.values.astype(dtype, copy=False), below, np.concatenate([[0], self.through])

    def thinned(self, gap: int) -> "RankBounds":
        """Drop values while at most `gap` ranks could lie strictly between neighbours."""
        kept = _rank_loops.thin(self.below, self.through, gap)
        return RankBounds(self.values[kept], self.below[kept], self.through[kept])

    def bracket(self, rank: int) -> tuple[float, float]:
        """Two values that certainly enclose the one of this rank."""
        lower = self.values[np.searchsorted(self.below, rank, "left") - 1]
        return lower.item(), self.values[np.searchsorted(self.through, rank, "left")].item()

    def estimate(self, q: float, guess: float | None = None) -> QuantileEstimate:
        """The q-quantile: `guess` if it may be right, or else the value with the least error."""
        rank = rank_of(q, self.count)
        if not self.count:
            return QuantileEstimate(q, None, None, None, 0)
        lower, upper = self.bracket(rank)
        if guess is not None and lower <= guess <= upper:
            candidates = np.array([guess], self.values.dtype)
        else:
            candidates = self.values[(lower <= self.values) & (self.values <= upper)]
        errors = np.maximum(
            self.at_most_below(candidates) + 1 - rank, rank - self.at_least_through(candidates)
        )
        best = errors.argmin()
        return QuantileEstimate(q, candidates[best].item(), lower, upper, max(0, int(errors[best])))

    def _validate(self) -> None:
        require(len(self.values) == len(self.below) == len(self.through), "its arrays differ")
        require((self.values[:-1] < self.values[1:]).all(), "its values are out of order")
        if len(self.values):
            require(self.below[0] == 0 and self.through[0] > 0, "its first rank is wrong")
            require(self.below[-1] < self.count, "its last rank is wrong")
            for ranks in (self.below, self.through):
                require((ranks[:-1] <= ranks[1:]).all(), "its ranks are out of order")
            require((self.through[:-1] <= self.below[1:]).all(), "its ranks overlap")
