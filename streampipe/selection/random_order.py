"""Figure 1 of Guha and McGregor, "Approximate Quantiles and the Order of the Stream" (2006).

Each phase looks only at the values inside a bracket:

    sample ──► estimate ──► narrow ──► sample ...      (a) or (d) ends the search

`_search` is the figure, as a coroutine that yields whenever the batch in hand runs out, so a
sub-phase begins and ends anywhere in a batch. The coroutine keeps nothing in its own variables
across a yield. That makes the attributes the whole state, and a new coroutine resumes from them.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Literal

from streampipe.errors import ConfigError
from streampipe.selection.constants import PRACTICAL, Constants
from streampipe.selection.phase import Phase, certain_bounds, corrected_value
from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import Numbers, NumberSketch, no_numbers, whole_number
from streampipe.sketches.ranks._rank_loops import between
from streampipe.sketches.ranks.bounds import RankBounds
from streampipe.sketches.ranks.convention import QuantileEstimate, as_decimal, rank_of
from streampipe.sketches.sampling.reservoir import MAX_SEED, Reservoir

Stage = Literal["sample", "estimate", "done"]
Steps = Generator[None, None, None]


@dataclass(frozen=True, slots=True)
class Progress:
    """Where the search stands. The bracket is a guess, not a bound, and None is no limit.

    `gap` estimates how many values inside the bracket were still to come when the phase began,
    and `rank` is the one sought among them.
    """

    phase: int
    stage: Stage
    low: float | None
    high: float | None
    gap: float
    rank: float


class RandomOrderSelection(NumberSketch):
    """The q-quantile of `length` values in random order, to about √length ranks, in one pass.

    It holds O(log n) values for each of O(log n) phases. `t` is how many values an adversary may
    hold back at once. With `self_correcting`, every phase counts to the end of the stream: the
    answer is sharper, its bounds are tight in random order and true in any, and
    `order_looks_random` says which case it was. Without, it is faster, and its only bounds are
    the least and the greatest value.

    >>> import numpy as np
    >>> median = RandomOrderSelection(0.5, length=1_000_000)
    >>> median.update(np.random.default_rng(1).permutation(1_000_000))
    >>> abs(median.estimate().value - 500_000) < 3000, median.order_looks_random
    (True, True)
    """

    _TAG = b"GMF1"

    q: float
    length: int
    t: int
    constants: Constants
    self_correcting: bool
    seed: int
    _stage: Stage
    _low: float | None  # LB
    _high: float | None  # UB
    _share: float  # k(i) / GAP(i)
    _gap: float  # GAP(i)
    _wanted: int  # how many more values in the bracket this sub-phase needs
    _sample: Reservoir
    _phases: list[Phase]
    _best: float | None

    def __init__(
        self,
        q: float,
        length: int,
        *,
        t: int = 0,
        constants: Constants = PRACTICAL,
        self_correcting: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.q = float(as_decimal(q))
        self.length = whole_number("length", length, 1)
        self.t = whole_number("t", t, 0, 2**31)
        self.constants = constants
        self.self_correcting = bool(self_correcting)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._low = self._high = self._best = None
        self._share, self._gap = self._share_of(self.length), float(self.length)
        self._phases = []
        self._begin_sample()
        self._start()

    def _start(self) -> None:
        self._batch: Numbers = no_numbers()
        self._steps = self._search()

    # The figure.

    def _search(self) -> Steps:
        while self._stage != "done":
            if self._stage == "sample":  # (b)
                yield from self._read(self._sample.update)
                self._begin_estimate()
            yield from self._read(self._phases[-1].count)  # (c)
            self._narrow()
        while True:
            self._count_on(self._batch, self._phases)
            yield

    def _begin_sample(self) -> None:
        seed = (self.seed + len(self._phases)) & MAX_SEED
        self._sample = Reservoir(self.constants.sample_size(self.length), seed=seed)
        self._stage, self._wanted = "sample", min(self._window, self.length)

    def _begin_estimate(self) -> None:
        self._phases.append(Phase(self._sample.sample))
        self._stage, self._wanted = "estimate", math.ceil(self.constants.share * self._gap)

    def _narrow(self) -> None:
        phase = self._phases[-1]
        phase.end_estimate()
        self._stage = "done"
        self._best, distance = phase.nearest(self._share)
        cell, share_within = phase.locate(self._share)
        on_a_threshold = cell % 2
        if on_a_threshold or distance * self._gap <= self.constants.close_enough(self.length):
            return  # (d)
        phase.chosen = cell
        low, high = phase.edges(cell)  # (e)
        self._low = self._low if low is None else low
        self._high = self._high if high is None else high
        to_come = max(0.0, (1 - self.constants.share) * self._gap - self._sample.count)  # (f)
        self._share, self._gap = share_within, to_come * int(phase.cells[cell]) / phase.total
        if self._gap > self.constants.least_gap(self.length, self.t):  # (a)
            self._begin_sample()

    def _read(self, take: Callable[[Numbers], None]) -> Steps:
        """Hand the next `_wanted` values in the bracket to `take`, across any number of batches."""
        while True:
            inside, read = between(self._batch, self._low, self._high, self._wanted)
            take(inside)
            self._wanted -= len(inside)
            finished = self._phases if self._stage == "sample" else self._phases[:-1]
            self._count_on(self._batch[:read], finished)
            self._batch = self._batch[read:]
            if not self._wanted:
                return
            yield

    def _count_on(self, values: Numbers, phases: list[Phase]) -> None:
        """The note after Theorem 1: finished phases go on counting what falls in their brackets."""
        for phase in phases if self.self_correcting else []:
            phase.count(values)
            if phase.chosen is not None:
                values, _ = between(values, *phase.edges(phase.chosen), len(values))

    # Feeding and asking.

    def _take(self, values: Numbers) -> None:
        self._batch = values
        next(self._steps)
        self._batch = no_numbers()

    @property
    def progress(self) -> Progress:
        phase = len(self._phases) + (self._stage == "sample")
        rank = self._share * self._gap
        return Progress(phase, self._stage, self._low, self._high, self._gap, rank)

    @property
    def order_looks_random(self) -> bool:
        """False when the counts show that the stream's start was unlike the rest."""
        if not self.self_correcting:
            raise ConfigError("only a selection with self_correcting=True checks the order")
        return all(
            phase.held_steady(self._window, self.t, phase is self._phases[0])
            for phase in self._phases
        )

    def estimate(self) -> QuantileEstimate:
        """The answer so far. Its bounds hold in any order, even if `length` was wrong."""
        return self._bounds().estimate(self.q, self.guess)

    @property
    def guess(self) -> float | None:
        """The algorithm's own answer, with no bounds."""
        if not self.count:
            return None
        if self.self_correcting or self._best is None:
            return corrected_value(self._phases_so_far(), self._share_of(self.count))
        return self._best

    def _bounds(self) -> RankBounds:
        counted = self._phases_so_far() if self.self_correcting else []
        return certain_bounds(counted, self._extremes, self.count)

    def _phases_so_far(self) -> list[Phase]:
        return self._phases or ([Phase(self._sample.sample)] if self.count else [])

    def _share_of(self, count: int) -> float:
        return (rank_of(self.q, count) - 0.5) / count

    @property
    def _window(self) -> int:
        return self.constants.window_size(self.length, self.t)

    def _validate(self) -> None:
        super()._validate()
        as_decimal(self.q)
        require(self.length >= 1 and min(self.t, self.seed) >= 0, "an option is out of range")
        require(0 <= self._share <= 1 and 0 <= self._gap <= self.length, "its gap is out of range")
        require(0 <= self._wanted <= self.length, "its sub-phase is too long")
        require(self._wanted or self._stage == "done", "its sub-phase is over")
        require(self._phases or self._stage == "sample", "a phase is missing")
        require(self._phases or self._sample.count == self.count, "its sample is missing")
        self._require_seen(self._sample.sample)
        room, seen = self.count, {None}
        for phase in self._phases:
            self._require_seen(phase.thresholds)
            require(phase.total <= room or not self.self_correcting, "its counts disagree")
            room = 0 if phase.chosen is None else int(phase.cells[phase.chosen])
            seen.update(phase.thresholds.tolist())
        require({self._low, self._high, self._best} <= seen, "its bracket was never sampled")
        self._start()
