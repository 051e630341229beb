"""Greenwald and Khanna's deterministic quantile summary."""

import math

import numpy as np

from streampipe.sketches.contract import require_same_class
from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import (
    Numbers,
    NumberSketch,
    as_numbers,
    no_numbers,
    proper_fraction,
    rankable,
)
from streampipe.sketches.ranks.bounds import RankBounds
from streampipe.sketches.ranks.convention import QuantileEstimate

# Values are sorted and inserted this many at a time, or more when the summary is larger.
_LEAST_BLOCK = 4096


class GreenwaldKhanna(NumberSketch):
    """Every quantile and every rank to within `epsilon`·n records, in any order.

    It keeps some of the values with bounds on their ranks, and drops a value whenever its
    neighbours would still be at most 2εn ranks apart. Nothing is random, and the state does not
    depend on where batches split. See Greenwald and Khanna, "Space-Efficient Online Computation
    of Quantile Summaries" (2001).

    >>> summary = GreenwaldKhanna(epsilon=0.01)
    >>> summary.update(range(1, 100_001))
    >>> abs(summary.quantile(0.5).value - 50_000) <= 1000
    True
    """

    _TAG = b"GKQS"

    epsilon: float
    _bounds: RankBounds
    _waiting: Numbers

    def __init__(self, epsilon: float = 0.001) -> None:
        super().__init__()
        self.epsilon = proper_fraction("epsilon", epsilon)
        self._waiting = no_numbers()
        self._bounds = RankBounds.exact(self._waiting)

    def __len__(self) -> int:
        """How many values it holds."""
        return len(self._bounds.values) + len(self._waiting)

    def quantile(self, q: float) -> QuantileEstimate:
        return self._current().estimate(q)

    def rank(self, value: float) -> tuple[int, int]:
        """Bounds on how many values are ≤ `value`. Their middle is within εn of the truth."""
        asked, _ = as_numbers(rankable(value))
        bounds = self._current()
        after = np.searchsorted(bounds.values, asked[0], "right")
        most = bounds.below[after] if after < len(bounds.below) else self.count
        return int(bounds.at_least_through(asked)[0]), int(most)

    def merge(self, other: "GreenwaldKhanna") -> None:
        """Absorb `other`. The larger `epsilon` of the two then holds."""
        require_same_class(GreenwaldKhanna, other)
        joined = self._current().joined(other._current())
        self._add_totals(other)
        self.epsilon = max(self.epsilon, other.epsilon)
        self._waiting = no_numbers()
        self._bounds = joined.thinned(self._gap(self.count))

    def _take(self, values: Numbers) -> None:
        while len(values):
            block = max(_LEAST_BLOCK, len(self._bounds.values))
            room = max(0, block - len(self._waiting))
            self._waiting, values = np.concatenate([self._waiting, values[:room]]), values[room:]
            if len(self._waiting) >= block:
                bounds = self._current()
                self._bounds, self._waiting = bounds.thinned(self._gap(bounds.count)), no_numbers()

    def _gap(self, count: int) -> int:
        return 2 * math.floor(self.epsilon * count)

    def _current(self) -> RankBounds:
        return self._bounds.joined(RankBounds.exact(self._waiting))

    def _validate(self) -> None:
        super()._validate()
        proper_fraction("epsilon", self.epsilon)
        bounds = self._bounds
        require(bounds.count + len(self._waiting) == self.count, "its counts disagree")
        self._require_seen(bounds.values)
        self._require_seen(self._waiting)
        gaps = bounds.below[1:] - bounds.through[:-1]
        require(gaps.max(initial=0) <= self._gap(self.count), "a gap exceeds its epsilon")
