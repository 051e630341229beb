"""A uniform sample of a stream of unknown length."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from streampipe.errors import ConfigError, suggest
from streampipe.sketches.contract import require_same_class
from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import (
    Numbers,
    NumberSketch,
    no_numbers,
    proper_fraction,
    rankable,
    whole_number,
)
from streampipe.sketches.ranks.bounds import RankBounds
from streampipe.sketches.ranks.convention import QuantileEstimate, rank_of
from streampipe.sketches.sampling import _sample_loops

Scheme = Literal["replace", "priority"]

MAX_SAMPLE = 2**28
MAX_SEED = 2**64 - 1


class Reservoir(NumberSketch):
    """`size` values drawn without replacement: every subset is as likely, in any order of arrival.

    With `scheme="replace"` the i-th value takes a random slot with probability size/i. With
    `"priority"` each value draws a priority and the lowest stay. Neither depends on where batches
    split.

    >>> sample = Reservoir(Reservoir.size_for_rank(epsilon=0.01, delta=0.001))
    >>> sample.update(range(1, 1_000_001))
    >>> median = sample.quantile(0.5, confidence=0.999)
    >>> median.lower <= 500_000 <= median.upper
    True
    """

    _TAG = b"RSVR"

    size: int
    scheme: Scheme
    seed: int
    _chain: int
    _values: Numbers
    _priorities: NDArray[np.float64]  # one for each value, under the priority scheme only

    def __init__(self, size: int = 4096, *, scheme: Scheme = "replace", seed: int = 0) -> None:
        super().__init__()
        if scheme not in get_args(Scheme):
            raise ConfigError(f'"{scheme}" is not a scheme. {suggest(scheme, get_args(Scheme))}')
        self.size = whole_number("size", size, 1, MAX_SAMPLE)
        self.scheme = scheme
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._chain = _sample_loops.start_chain(self.seed)
        self._values = no_numbers()
        self._priorities = np.empty(0)

    @staticmethod
    def size_for_rank(epsilon: float, delta: float) -> int:
        """The size that gives a rank or quantile to within εn, except with probability δ."""
        epsilon, delta = proper_fraction("epsilon", epsilon), proper_fraction("delta", delta)
        return math.ceil(math.log(2 / delta) / (2 * epsilon**2))

    @staticmethod
    def size_for_median(epsilon: float, delta: float) -> int:
        """Har-Peled's size for a median of rank (1 ± ε)n/2, except with probability δ.

        `size_for_rank(epsilon / 2, delta)` promises the same with a sixth of the values.
        """
        epsilon, delta = proper_fraction("epsilon", epsilon), proper_fraction("delta", delta)
        return math.ceil(12 / epsilon**2 * math.log(2 / delta))

    @property
    def sample(self) -> Numbers:
        """A sorted copy of the sample."""
        return np.sort(self._values)

    def quantile(self, q: float, confidence: float = 0.99) -> QuantileEstimate:
        """The sample's q-quantile. Its bounds hold with probability `confidence`."""
        margin = self._margin(confidence)
        if not margin:
            return RankBounds.exact(self._values).estimate(q)
        share = rank_of(q, self.count) / self.count
        ordered, (least, greatest) = self.sample, self._extremes.tolist()
        below = math.floor((share - margin) * self.size)
        above = math.ceil((share + margin) * self.size)
        lower = ordered[below - 1].item() if below >= 1 else least
        upper = ordered[above - 1].item() if above <= self.size else greatest
        value = ordered[math.ceil(share * self.size) - 1].item()
        error = math.ceil((margin + 1 / self.size) * self.count)
        return QuantileEstimate(q, value, lower, upper, min(error, self.count - 1))

    def rank(self, value: float, confidence: float = 0.99) -> tuple[int, int]:
        """Bounds, at `confidence`, on how many values are ≤ `value`."""
        sampled = int(np.count_nonzero(self._values <= rankable(value)))
        margin = self._margin(confidence)
        if not margin:
            return sampled, sampled
        return (
            max(0, math.floor((sampled / self.size - margin) * self.count)),
            min(self.count, math.ceil((sampled / self.size + margin) * self.count)),
        )

    def merge(self, other: "Reservoir") -> None:
        """Become a uniform sample of both streams, of the smaller `size`."""
        require_same_class(Reservoir, other)
        self._chain = _sample_loops.start_chain((self._chain * 3 + other._chain) & MAX_SEED)
        priorities = np.concatenate([self._fresh_priorities(side) for side in (self, other)])
        self.size = min(self.size, other.size)
        self._keep_lowest(np.concatenate([self._values, other._values]), priorities)
        if self.scheme == "replace":
            self._priorities = np.empty(0)
        self._add_totals(other)

    def _margin(self, confidence: float) -> float:
        """How far a share of the sample may be from that of the stream, by Hoeffding's bound."""
        failure = 1 - proper_fraction("confidence", confidence)
        return math.sqrt(math.log(2 / failure) / (2 * self.size)) if self.count > self.size else 0

    def _take(self, values: Numbers) -> None:
        seen = self.count - len(values)
        if self.scheme == "replace":
            self._replace(values, seen)
            return
        while len(values):
            # A step no longer than the stream so far admits about `size` candidates.
            step = max(seen, self.size)
            self._prioritise(values[:step])
            values, seen = values[step:], seen + step

    def _replace(self, values: Numbers, seen: int) -> None:
        entering, slots, self._chain = _sample_loops.replacements(
            self._chain, values.view(np.uint64), seen, self.size
        )
        room = self.size - len(self._values)
        if room or self._values.dtype != values.dtype:
            self._values = np.concatenate([self._values, values[:room]])
        self._values[slots] = values[entering]  # of several for one slot, the last stays

    def _prioritise(self, values: Numbers) -> None:
        limit = self._priorities[-1] if len(self._values) == self.size else 1.0
        entering, priorities, self._chain = _sample_loops.low_priorities(
            self._chain, values.view(np.uint64), limit
        )
        if len(entering) or self._values.dtype != values.dtype:
            self._keep_lowest(
                np.concatenate([self._values, values[entering]]),
                np.concatenate([self._priorities, priorities]),
            )

    def _keep_lowest(self, values: Numbers, priorities: NDArray[np.float64]) -> None:
        lowest = np.argsort(priorities, kind="stable")[: self.size]
        self._values, self._priorities = values[lowest], priorities[lowest]

    def _fresh_priorities(self, side: "Reservoir") -> NDArray[np.float64]:
        """The lowest of `side.count` new uniform draws, assigned at random to its sample.

        Stored priorities would not do: reservoirs with one seed and one stream have the same ones.
        """
        held = len(side._values)
        draws, self._chain = _sample_loops.uniforms(self._chain, 2 * held)
        spacings = np.log1p(-draws[:held]) / (side.count - np.arange(held))
        priorities: NDArray[np.float64] = -np.expm1(np.cumsum(spacings))
        return priorities[np.argsort(draws[held:])]

    def _validate(self) -> None:
        super()._validate()
        whole_number("size", self.size, 1, MAX_SAMPLE)
        require(min(self.seed, self._chain) >= 0, "its seed is negative")
        require(len(self._values) == min(self.size, self.count), "its sample has the wrong size")
        self._require_seen(self._values)
        expected = len(self._values) if self.scheme == "priority" else 0
        require(len(self._priorities) == expected, "its priorities do not match its sample")
        steps = np.diff(self._priorities, prepend=0, append=1)
        require((steps >= 0).all(), "its priorities are out of order")
