"""Alon, Matias and Szegedy's estimator for sums over the frequencies of keys."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streampipe.batch import Column
from streampipe.errors import ConfigError
from streampipe.sketches.contract import LockedSketch
from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.keys.encoding import key_words
from streampipe.sketches.keys.given import usable_keys
from streampipe.sketches.number_sketch import MAX_COUNT, Counts, proper_fraction, whole_number
from streampipe.sketches.sampling import _sample_loops
from streampipe.sketches.sampling.reservoir import MAX_SEED

MAX_SAMPLES = 2**20
MAX_ORDER = 10  # n to this power is still a finite float

Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class MomentEstimate:
    """`value` is unbiased, and `lower <= true value <= upper` at the confidence asked for."""

    value: float
    lower: float
    upper: float


def key_hashes(column: Column) -> NDArray[np.uint64]:
    return _sample_loops.hash_rows(key_words(column))


class Moments(DeclaredState, LockedSketch):
    """Estimates Σ g(f) over the frequencies f of a stream's keys, for any g, chosen afterwards.

    It samples positions, and counts R, how often the key at each occurs from there on. Then
    n·(g(R) − g(R − 1)) has the sum as its mean, in any order. It is exact up to `samples` records.
    Two of them cannot merge, since neither counted the other's keys. See Alon, Matias and
    Szegedy, "The Space Complexity of Approximating the Frequency Moments" (1996).

    >>> destinations = Moments()
    >>> destinations.update(["a", "b", "a", "c"])
    >>> destinations.moment(2).value, destinations.entropy().value
    (6.0, 1.5)
    """

    _TAG = b"AMSM"

    samples: int
    seed: int
    count: int
    skipped: int
    _chain: int
    _keys: NDArray[np.uint64]
    _repeats: Counts  # R

    def __init__(self, samples: int = 4096, *, seed: int = 0) -> None:
        self.samples = whole_number("samples", samples, 2, MAX_SAMPLES)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self.count = self.skipped = 0
        self._chain = _sample_loops.start_chain(self.seed)
        self._keys, self._repeats = np.empty(0, np.uint64), np.empty(0, np.int64)

    def update(self, keys: Any) -> None:
        """Take an array, a series, a list or one key, of any kind that `Distinct` takes."""
        column, skip = usable_keys(keys)
        hashes = key_hashes(column if skip is None else column[~skip])
        self.skipped += len(column) - len(hashes)
        self.add_hashes(hashes)

    def estimate(
        self, g: Callable[[Floats], ArrayLike], confidence: float = 0.99
    ) -> MomentEstimate:
        """Σ g(f). `g` maps an array of frequencies, all at least 1; g(0) is taken to be 0.

        The bounds assume that g(f) − g(f − 1) has no spike between the points of a fine grid.
        """
        failure = 1 - proper_fraction("confidence", confidence)
        steps = _increments(g, self._repeats)
        if self.count <= self.samples:
            total = math.fsum(steps)
            return MomentEstimate(total, total, total)
        # A third of the failure probability covers a key that is more frequent than the sample
        # shows: with this many more repeats, it had that many positions at which to be sampled.
        unseen = math.ceil(self.count * math.log(3 / failure) / self.samples)
        commonest = min(self.count, int(self._repeats.max()) + unseen)
        possible = np.append(_increments(g, np.geomspace(1, commonest, 256).round()), steps)
        # The rest covers the two sides of Maurer and Pontil's empirical Bernstein bound.
        log = math.log(6 / failure)
        scale = float(np.abs(possible).max()) or 1.0  # squares of large steps would overflow
        margin = scale * float((steps / scale).std(ddof=1)) * math.sqrt(2 * log / self.samples)
        margin += 7 * float(np.ptp(possible)) * log / (3 * (self.samples - 1))
        mean = float(steps.mean())
        lower, upper = max(mean - margin, possible.min()), min(mean + margin, possible.max())
        return MomentEstimate(*(self.count * float(each) for each in (mean, lower, upper)))

    def moment(self, order: float = 2, confidence: float = 0.99) -> MomentEstimate:
        """F_order = Σ f^order. F₂ is the number of ordered pairs of records that share a key."""
        if not 0 <= order <= MAX_ORDER:
            raise ConfigError(f"order must be from 0 to {MAX_ORDER}, not {order}")
        return self.estimate(lambda frequency: frequency**order, confidence)

    def entropy(self, confidence: float = 0.99) -> MomentEstimate:
        """The entropy of the keys in bits: 0 for one key, and log₂ k for k equally common ones.

        An estimate below 0 is raised to 0, which biases one that is within its bounds of 0.
        """
        total = max(self.count, 1)
        found = self.estimate(lambda f: f / total * np.log2(total / f), confidence)
        return replace(found, value=max(0.0, found.value), lower=max(0.0, found.lower))

    def add_hashes(self, hashes: NDArray[np.uint64]) -> None:
        """`update`, for keys that `key_hashes` has already prepared."""
        entering, slots, self._chain = _sample_loops.replacements(
            self._chain, hashes, self.count, self.samples
        )
        self.count += len(hashes)
        if room := min(self.samples, self.count) - len(self._keys):
            self._keys = np.concatenate([self._keys, np.zeros(room, np.uint64)])
            self._repeats = np.concatenate([self._repeats, np.zeros(room, np.int64)])
        starts = np.zeros(len(self._keys), np.int64)
        self._keys[slots], self._repeats[slots], starts[slots] = hashes[entering], 0, entering
        self._repeats += _sample_loops.count_from(hashes, self._keys, starts)

    def _validate(self) -> None:
        whole_number("samples", self.samples, 2, MAX_SAMPLES)
        require(min(self.seed, self._chain, self.skipped) >= 0, "a count is negative")
        require(self.count <= MAX_COUNT, "its count is too large")
        held = min(self.samples, self.count)
        require(len(self._keys) == len(self._repeats) == held, "its sample has the wrong size")
        require(((self._repeats >= 1) & (self._repeats <= self.count)).all(), "a count is wrong")


def _increments(g: Callable[[Floats], ArrayLike], repeats: NDArray[Any]) -> Floats:
    """g(R) − g(R − 1), without asking g about 0."""
    frequencies = repeats.astype(np.float64)
    before = np.where(frequencies > 1, g(np.maximum(frequencies - 1, 1)), 0)
    steps: Floats = np.asarray(g(frequencies), np.float64) - before
    return steps
