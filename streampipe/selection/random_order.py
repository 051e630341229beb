"""Figure 1 of Guha and McGregor, "Approximate Quantiles and the Order of the Stream" (2006).

Each phase looks only at the values inside a bracket, the open interval from LB to UB:

    sample ──► estimate ──► narrow ──► sample ...      (a) or (d) ends the search

Steps 1 to 5 of the figure set the initial state, and are in `__init__`. Step 6, with its parts (a)
to (f), is `_search`: a coroutine that yields whenever the current batch runs out, so a sub-phase
can begin and end anywhere in a batch. The coroutine keeps no state in local variables across a
yield. So the attributes are the whole state, and after `from_bytes` a new coroutine resumes at the
sub-phase that `_stage` names.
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
    """Where the search stands. The bracket is an estimate, not a bound. None means unbounded.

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
    _share: float  # k(i) / GAP(i): the rank sought, as a share of the gap
    _gap: float  # GAP(i): about how many values in the bracket were to come when the phase began
    _wanted: int  # how many more values in the bracket this sub-phase needs
    _sample: Reservoir
    _phases: list[Phase]
    _best: float | None  # the threshold nearest to the rank sought, at the latest step (d)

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
        self.self_correcting = bool(self_correcting)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._best = None
        # 1. The constants.
        self.constants = constants
        # 2. The first phase starts at the first value.
        self._phases = []
        self._begin_sample()
        # 3. The bracket is unbounded.
        self._low = self._high = None
        # 4. The rank sought, as a share of the values in the bracket.
        self._share = self._share_of(self.length)
        # 5. The gap: the whole stream is in the bracket and still to come.
        self._gap = float(self.length)
        self._start_search()

    def _search(self) -> Steps:
        # 6. Each turn of this loop is one phase.
        while self._stage != "done":
            # (a) Stop if few values in the bracket are still to come. The first phase and a
            # restored one have already begun a sub-phase, so they skip this test.
            if not self._wanted:
                if self._gap <= self.constants.least_gap(self.length, self.t):
                    break
                self._begin_sample()

            # (b) Sample sub-phase: draw thresholds from the next values in the bracket.
            if self._stage == "sample":
                yield from self._read(self._sample.update)
                self._phases.append(Phase(self._sample.sample))
                self._stage, self._wanted = "estimate", math.ceil(self.constants.share * self._gap)

            # (c) Estimate sub-phase: count a share of the gap against the thresholds.
            yield from self._read(self._phases[-1].count)
            phase = self._phases[-1]
            phase.end_estimate()

            # (d) Stop if a threshold's estimated rank is close enough to the rank sought.
            self._best, distance = phase.nearest(self._share)
            cell, share_within = phase.locate(self._share)
            on_a_threshold = cell % 2
            if on_a_threshold or distance * self._gap <= self.constants.close_enough(self.length):
                break

            # (e) Narrow the bracket to the thresholds on either side of the rank sought.
            phase.chosen = cell
            low, high = phase.edges(cell)
            self._low = self._low if low is None else low
            self._high = self._high if high is None else high

            # (f) Rescale the rank and the gap to the new bracket and the rest of the stream.
            to_come = max(0.0, (1 - self.constants.share) * self._gap - self._sample.count)
            self._share = share_within
            self._gap = to_come * int(phase.cells[cell]) / phase.total

        # The figure ends here. The rest of the stream serves only the self-correction.
        self._stage = "done"
        while True:
            self._count_in_finished(self._batch, self._phases)
            yield

    def _start_search(self) -> None:
        self._batch: Numbers = no_numbers()
        self._steps = self._search()

    def _begin_sample(self) -> None:
        seed = (self.seed + len(self._phases)) & MAX_SEED
        self._sample = Reservoir(self.constants.sample_size(self.length), seed=seed)
        self._stage, self._wanted = "sample", min(self._window, self.length)

    def _read(self, take: Callable[[Numbers], None]) -> Steps:
        """Hand the next `_wanted` values in the bracket to `take`, across any number of batches."""
        while True:
            inside, read = between(self._batch, self._low, self._high, self._wanted)
            take(inside)
            self._wanted -= len(inside)
            finished = self._phases if self._stage == "sample" else self._phases[:-1]
            self._count_in_finished(self._batch[:read], finished)
            self._batch = self._batch[read:]
            if not self._wanted:
                return
            yield

    def _count_in_finished(self, values: Numbers, phases: list[Phase]) -> None:
        """The note after Theorem 1: finished phases go on counting what falls in their brackets."""
        for phase in phases if self.self_correcting else []:
            phase.count(values)
            if phase.chosen is not None:
                values, _ = between(values, *phase.edges(phase.chosen), len(values))

    # Updates and queries.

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
            phase.looks_random(self._window, self.t, phase is self._phases[0])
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
        require(self._wanted or self._stage == "done", "its sub-phase needs no more values")
        require(self._phases or self._stage == "sample", "a phase is missing")
        require(self._phases or self._sample.count == self.count, "its sample is missing")
        self._require_seen(self._sample.sample)
        in_bracket, seen = self.count, {None}
        for phase in self._phases:
            self._require_seen(phase.thresholds)
            require(phase.total <= in_bracket or not self.self_correcting, "its counts disagree")
            in_bracket = 0 if phase.chosen is None else int(phase.cells[phase.chosen])
            seen.update(phase.thresholds.tolist())
        require({self._low, self._high, self._best} <= seen, "its bracket was never sampled")
        self._start_search()
