"""The t-bounded adversary of Guha and McGregor's Definition 1, and Theorem 5's hard input."""

import math
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streampipe.errors import ConfigError, suggest
from streampipe.selection._order_loops import hold_lowest, swap_at_random
from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.number_sketch import Counts, whole_number
from streampipe.sketches.sampling import _sample_loops
from streampipe.sketches.sampling.reservoir import MAX_SEED

Strategy = Literal["random", "lowest", "highest", "nearest"]

MAX_HELD = 10_000_000


class Schedule(DeclaredState):
    """Decides how to reorder a stream while holding at most `t` records at once.

    So no record arrives more than t places early, but one may be any number of places late. Once
    t are held, each arrival releases one. `"random"` picks it at random, which is a bounded
    shuffle. The others hold back the `"lowest"` values, the `"highest"`, or those `"nearest"` to
    `target`. They release a missing value first.

    The caller keeps the records, so they can be anything. `reordered` does that for an array.
    """

    _TAG = b"ADVR"

    t: int
    strategy: Strategy
    target: float | None
    _chain: int
    _scores: NDArray[np.float64]  # of the held records, in their order; the lowest stay held

    def __init__(
        self, t: int, strategy: Strategy = "random", *, target: float | None = None, seed: int = 0
    ) -> None:
        if strategy not in (known := get_args(Strategy)):
            raise ConfigError(f'"{strategy}" is not a strategy. {suggest(strategy, known)}')
        self.t = t
        self.strategy = strategy
        self.target = target
        self._chain = _sample_loops.start_chain(whole_number("seed", seed, 0, MAX_SEED))
        self._scores = np.empty(0)
        self._validate()

    @property
    def held(self) -> int:
        return len(self._scores)

    def admit(self, values: ArrayLike) -> tuple[Counts, Counts]:
        """Which records to release, in order, and which to hold, as new ones arrive.

        Both index the records held so far followed by the new ones, whose `values` these are.
        """
        scores = np.concatenate([self._scores, self._score(np.asarray(values))])
        if len(scores) <= self.t:
            released, held = np.arange(0), np.arange(len(scores))
        elif self.strategy == "random":
            draws, self._chain = _sample_loops.uniforms(self._chain, len(scores) - self.t)
            released, held = swap_at_random(self.t, draws)
        else:
            released, held = hold_lowest(self.t, scores)
        self._scores = scores[held]
        return released, held

    def release_all(self) -> Counts:
        """The order in which the held records leave at the end of the stream."""
        scores, self._scores = self._scores, np.empty(0)
        if self.strategy == "random":
            scores, self._chain = _sample_loops.uniforms(self._chain, len(scores))
        return np.argsort(-scores, kind="stable")

    def _score(self, values: NDArray[Any]) -> NDArray[np.float64]:
        if self.strategy == "random":
            return np.zeros(len(values))
        scores = values.astype(np.float64)
        if self.target is not None:
            scores = np.abs(scores - self.target)
        elif self.strategy == "highest":
            scores = -scores
        return np.where(np.isnan(scores), np.inf, scores)

    def _validate(self) -> None:
        self.t = whole_number("t", self.t, 0, MAX_HELD)
        if (self.strategy == "nearest") != (self.target is not None):
            raise ConfigError('the strategy "nearest" needs a target, and no other takes one')
        if self.target is not None and not math.isfinite(self.target):
            raise ConfigError(f"target must be a finite number, not {self.target}")
        require(len(self._scores) <= self.t and self._chain >= 0, "it holds more than t records")


def reordered(
    values: ArrayLike,
    t: int,
    strategy: Strategy = "random",
    *,
    target: float | None = None,
    seed: int = 0,
) -> NDArray[Any]:
    """`values` as a t-bounded adversary would deliver them. `Schedule` has the strategies.

    >>> reordered([1, 2, 3, 4, 5, 6, 7, 8, 9], t=2, strategy="lowest").tolist()
    [3, 4, 5, 6, 7, 8, 9, 2, 1]
    """
    array = np.asarray(values)
    adversary = Schedule(t, strategy, target=target, seed=seed)
    released, held = adversary.admit(array)
    return np.take(array, np.concatenate([released, held[adversary.release_all()]]))


def indexing_stream(bits: ArrayLike, index: int, repeat: int = 1) -> Counts:
    """Theorem 5: a stream whose median is odd exactly when `bits[index]` is set.

    The first half encodes the bits and the second selects one, so a one-pass median has to
    remember them all. With each value repeated `repeat` times, so does any answer that is within
    repeat / 2 ranks of the median.

    >>> int(np.median(indexing_stream([1, 0, 1, 1], index=1))) % 2
    0
    """
    secret = np.asarray(bits)
    if secret.ndim != 1 or not len(secret) or not np.isin(secret, (0, 1)).all():
        raise ConfigError("bits must be a list of zeros and ones, with at least one")
    size = len(secret)
    index = whole_number("index", index, 0, size - 1)
    spelled = 2 * np.arange(1, size + 1) + secret.astype(np.int64)
    # The paper pads with 2·size, which is below the last value when the last bit is set.
    padding = np.repeat([0, 2 * size + 2], [size - index, index + 1])
    return np.repeat(np.concatenate([spelled, padding]), whole_number("repeat", repeat, 1))
