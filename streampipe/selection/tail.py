"""Section 3.2 of Guha and McGregor: ranks near either end of the stream."""

import math

import numpy as np

from streampipe.selection.constants import PRACTICAL, Constants
from streampipe.selection.random_order import RandomOrderSelection
from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import Numbers, NumberSketch, no_numbers, whole_number
from streampipe.sketches.ranks.bounds import RankBounds
from streampipe.sketches.ranks.convention import QuantileEstimate, as_decimal, rank_of
from streampipe.sketches.sampling import _sample_loops
from streampipe.sketches.sampling.reservoir import MAX_SEED

# Up to this depth (rank from the nearer end) the most extreme values are simply kept, and the
# answer is exact.
_EXACT_DEPTH = 256
# The cutoff aims at this many times the depth. The paper uses 10 for its proof. At 3, the 3 ln n
# sampled values still put it beyond the target by more than five standard deviations.
_CUTOFF_DEPTH = 3


class TailSelection(NumberSketch):
    """The k-th value from either end of a stream in random order, to about √k ranks.

    The first half of the stream yields a cutoff u, a few times k ranks from that end. The next
    eighth measures how often a value falls beyond it. Figure 1 then runs on those that do, with
    the rank scaled to match. Unless k ≤ 256, when the answer is exact, its only bounds are the
    least and the greatest value: `StaggeredSelection` adds tight ones.

    >>> import numpy as np
    >>> p999 = TailSelection(0.999, length=1_000_000)
    >>> p999.update(np.random.default_rng(1).permutation(1_000_000))
    >>> abs(p999.estimate().value - 999_000) < 200
    True
    """

    _TAG = b"GMLR"

    q: float
    length: int
    t: int
    constants: Constants
    seed: int
    _chain: int
    _outermost: Numbers  # ascending: of the sample, or of the whole stream when that is exact
    _beyond: int  # how many values passed the cutoff while it was being measured
    _inner: RandomOrderSelection | None

    def __init__(
        self, q: float, length: int, *, t: int = 0, constants: Constants = PRACTICAL, seed: int = 0
    ) -> None:
        super().__init__()
        self.q = float(as_decimal(q))
        self.length = whole_number("length", length, 1)
        self.t = whole_number("t", t, 0, 2**31)
        self.constants = constants
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._chain = _sample_loops.start_chain(self.seed)
        self._outermost = no_numbers()
        self._beyond = 0
        self._inner = None

    def estimate(self) -> QuantileEstimate:
        """The answer so far. Its bounds hold in any order, even if `length` was wrong."""
        known = self._outermost if self._is_exact else no_numbers()
        below = np.arange(len(known)) + (self.count - len(known) if self._is_high else 0)
        bounds = RankBounds.within(self._extremes, self.count, known, below, below + 1)
        return bounds.estimate(self.q, self.guess)

    @property
    def guess(self) -> float | None:
        """The algorithm's own answer, with no bounds."""
        if self._inner and self._inner.count:
            return self._inner.guess
        if not len(self._outermost):
            return None
        if self.count >= self._measured_at and not self._is_exact:
            return self._cutoff  # so few values pass it that the target is tied with it
        sampled = self.count if self._is_exact else min(self.count, self.length // 2) * self._rate
        depth = round(self._depth(self.count) * sampled / self.count)
        index = min(max(depth, 1), len(self._outermost)) - 1
        found: float = self._outermost[-1 - index if self._is_high else index].item()
        return found

    def _take(self, values: Numbers) -> None:
        if self._is_exact:
            self._keep_outermost(values, self._depth(self.length))
            return
        seen = self.count - len(values)
        cuts = [max(0, self.length // 2 - seen), max(0, self._measured_at - seen)]
        sampling, measuring, selecting = np.split(values, cuts)
        if len(sampling):
            drawn, _, self._chain = _sample_loops.low_priorities(
                self._chain, sampling.view(np.uint64), self._rate
            )
            self._keep_outermost(sampling[drawn], self._cutoff_rank)
        self._beyond += len(self._beyond_cutoff(measuring))
        if seen < self._measured_at <= self.count:
            self._begin_selection()
        if self._inner:
            self._inner.update(self._beyond_cutoff(selecting))

    def _begin_selection(self) -> None:
        passing = self._beyond / (self._measured_at - self.length // 2)
        wanted = self._depth(self.length) / self.length
        if wanted < passing:
            self._inner = RandomOrderSelection(
                1 - wanted / passing if self._is_high else wanted / passing,
                math.ceil(passing * (self.length - self._measured_at)),
                t=self.t,
                constants=self.constants,
                seed=self.seed,
            )

    def _keep_outermost(self, values: Numbers, how_many: int) -> None:
        if len(self._outermost) == how_many:
            values = self._beyond_cutoff(values)
        joined = np.sort(np.concatenate([self._outermost, values]))
        self._outermost = (joined[-how_many:] if self._is_high else joined[:how_many]).copy()

    def _beyond_cutoff(self, values: Numbers) -> Numbers:
        if not len(self._outermost):
            return values
        beyond: Numbers = values[values > self._cutoff if self._is_high else values < self._cutoff]
        return beyond

    def _depth(self, count: int) -> int:
        """k: the rank sought among `count` values, from the nearer end."""
        rank = rank_of(self.q, count)
        return count + 1 - rank if self._is_high else rank

    @property
    def _cutoff(self) -> float:
        cutoff: float = self._outermost[0 if self._is_high else -1].item()
        return cutoff

    @property
    def _cutoff_rank(self) -> int:
        return math.ceil(_CUTOFF_DEPTH * math.log(self.length))

    @property
    def _rate(self) -> float:
        """Samples (n ln n) / k values of the first half, and fewer if an adversary may insert t."""
        return min(1, 2 * math.log(self.length) / (self._depth(self.length) + 2 * self.t))

    @property
    def _measured_at(self) -> int:
        return self.length * 5 // 8

    @property
    def _is_high(self) -> bool:
        return self.q > 0.5

    @property
    def _is_exact(self) -> bool:
        return self._depth(self.length) <= _EXACT_DEPTH

    def _validate(self) -> None:
        super()._validate()
        as_decimal(self.q)
        require(self.length >= 1, "its length is out of range")
        require(min(self.t, self.seed, self._chain) >= 0, "an option is negative")
        require(0 <= self._beyond <= self.count, "its counts disagree")
        self._require_seen(self._outermost)
        require((self._outermost[:-1] <= self._outermost[1:]).all(), "its values are out of order")
        if self._is_exact:
            expected = min(self.count, self._depth(self.length))
            require(len(self._outermost) == expected, "values are missing")
            ends = [0, -1] if expected == self.count else [-1 if self._is_high else 0]
            whole = not self.count or (self._outermost[ends] == self._extremes[ends]).all()
            require(whole, "its values do not reach its extremes")
        if self._inner:
            self._require_seen(self._inner._extremes)
