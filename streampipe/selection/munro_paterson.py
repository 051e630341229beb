"""Munro and Paterson, "Selection and Sorting with Limited Storage" (1980): exact in one pass."""

import math
from dataclasses import replace

import numpy as np

from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import Numbers, NumberSketch, no_numbers, whole_number
from streampipe.sketches.ranks._rank_loops import between
from streampipe.sketches.ranks.bounds import RankBounds
from streampipe.sketches.ranks.convention import QuantileEstimate, as_decimal, rank_of
from streampipe.sketches.sampling.reservoir import MAX_SAMPLE


class MunroPaterson(NumberSketch):
    """The exact q-quantile of a stream in random order, in one pass and O(√n) space.

    It keeps a run of neighbouring values, counts those below and above, and drops from whichever
    end is further from the quantile so far. If the quantile leaves the run, it fails and says so.
    `space` limits the values held; a tied value takes one place.

    >>> import numpy as np
    >>> median = MunroPaterson(0.5, space=MunroPaterson.space_for(1_000_000))
    >>> median.update(np.random.default_rng(1).permutation(1_000_000) + 1)
    >>> median.estimate().value
    500000
    """

    _TAG = b"MPAT"

    q: float
    space: int
    _low: float | None  # the greatest value dropped from the low end
    _high: float | None
    _under: int  # l: how many values are ≤ `_low`
    _run: RankBounds  # every value between `_low` and `_high`, except the buffered ones
    _waiting: Numbers

    def __init__(self, q: float = 0.5, space: int = 8192) -> None:
        super().__init__()
        self.q = float(as_decimal(q))
        self.space = whole_number("space", space, 2, MAX_SAMPLE)
        self._low = self._high = None
        self._under = 0
        self._waiting = no_numbers()
        self._run = RankBounds.exact(self._waiting)

    @staticmethod
    def space_for(length: int, q: float = 0.5) -> int:
        """The space with which `length` values in random order seldom fail."""
        share = float(as_decimal(q))
        return 32 + math.ceil(
            8 * math.sqrt(whole_number("length", length, 0) * share * (1 - share))
        )

    @property
    def failed(self) -> bool:
        return self.count > 0 and self.estimate().value is None

    def estimate(self) -> QuantileEstimate:
        """The exact answer. After a failure `value` is None, and the bounds still hold."""
        found = self._bounds().estimate(self.q)
        if found.lower == found.upper:
            return found
        return replace(found, value=None, rank_error=self.count)

    def _bounds(self) -> RankBounds:
        run = self._current()
        under, through = self._under, self._under + run.count
        edges = [(self._low, under - 1, under), (self._high, through, through + 1)]
        known = [edge for edge in edges if edge[0] is not None]
        values, edge_below, edge_through = ([edge[at] for edge in known] for at in range(3))
        return RankBounds.within(
            self._extremes,
            self.count,
            np.concatenate([run.values, np.array(values, self._extremes.dtype)]),
            np.concatenate([under + run.below, np.array(edge_below, np.int64)]),
            np.concatenate([under + run.through, np.array(edge_through, np.int64)]),
        )

    def _take(self, values: Numbers) -> None:
        seen = self.count - len(values)
        while len(values):
            room = self.space - len(self._run.values) - len(self._waiting)
            inside, read = between(values, self._low, self._high, room)
            if self._low is not None:
                self._under += int(np.count_nonzero(values[:read] <= self._low))
            self._waiting = np.concatenate([self._waiting, inside])
            values, seen = values[read:], seen + read
            if len(inside) == room:
                self._drop_ends(rank_of(self.q, seen))

    def _drop_ends(self, rank: int) -> None:
        """Free an eighth of the space, so that one sort pays for many arrivals."""
        run = self._current()
        keep = min(len(run.values), self.space * 7 // 8)
        centre = int(np.searchsorted(run.through, rank - self._under))
        start = min(max(0, centre - keep // 2), len(run.values) - keep)
        end, dropped = start + keep, int(run.below[start])
        if start:
            self._low = run.values[start - 1].item()
        if end < len(run.values):
            self._high = run.values[end].item()
        self._under += dropped
        self._waiting = no_numbers()
        self._run = RankBounds(
            run.values[start:end], run.below[start:end] - dropped, run.through[start:end] - dropped
        )

    def _current(self) -> RankBounds:
        return self._run.joined(RankBounds.exact(self._waiting))

    def _validate(self) -> None:
        super()._validate()
        as_decimal(self.q)
        whole_number("space", self.space, 2, MAX_SAMPLE)
        held = np.concatenate([self._run.values, self._waiting])
        require(len(held) < self.space, "it holds more than its space")
        self._require_seen(held)
        self._require_seen(np.array([edge for edge in (self._low, self._high) if edge is not None]))
        require(self._low is None or (held >= self._low).all(), "a value is outside its run")
        require(self._high is None or (held <= self._high).all(), "a value is outside its run")
        over = self.count - self._under - self._run.count - len(self._waiting)
        for edge, dropped in ((self._low, self._under), (self._high, over)):
            require(dropped == 0 if edge is None else dropped > 0, "its counts disagree")
        self._bounds()._validate()
