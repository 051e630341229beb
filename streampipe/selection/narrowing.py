"""Three methods of exact selection, which narrow a bracket around one rank, pass by pass.

Each is a coroutine that yields a `Reader` for the next pass. That reader is given only the values
inside the search's bracket. Estimates choose the thresholds to count against, and only exact counts
move the bracket. So chance and order affect the number of passes, but never the answer.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streampipe.selection._order_loops import split_by_coin
from streampipe.selection.random_order import RandomOrderSelection
from streampipe.sketches.number_sketch import Numbers, proper_fraction, whole_number
from streampipe.sketches.ranks import _rank_loops
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling import _sample_loops
from streampipe.sketches.sampling.reservoir import MAX_SAMPLE, MAX_SEED, Reservoir

_LEAST_MEMORY = 64  # a smaller sample's confidence interval is most of the sample


class Reader(Protocol):
    def update(self, values: Numbers) -> None: ...


@dataclass
class Search:
    """The value sought has this `rank` among the `inside` values with low < value < high."""

    rank: int
    inside: int
    low: float | None = None
    high: float | None = None
    value: float | None = None
    comparisons: int = 0

    @property
    def q(self) -> float:
        return (self.rank - 0.5) / self.inside

    def narrow(self, tally: "_Tally") -> None:
        """Move to the cell of `tally` that holds the rank."""
        ends = tally.cells.cumsum()
        cell = int(np.searchsorted(ends, self.rank))
        edges = [self.low, *tally.thresholds.tolist(), self.high]
        self.inside = int(tally.cells[cell])
        self.rank -= int(ends[cell]) - self.inside
        self.low, self.high = edges[cell // 2], edges[cell // 2 + 1]
        self.comparisons += tally.comparisons
        if cell % 2:
            self.value = self.high


class _Tally:
    """Counts the values under, on and between some thresholds."""

    def __init__(self, thresholds: Numbers) -> None:
        self.thresholds = np.unique(thresholds)
        self.cells = np.zeros(2 * len(self.thresholds) + 1, np.int64)
        self.comparisons = 0

    def update(self, values: Numbers) -> None:
        _rank_loops.count_cells(values, self.thresholds.astype(values.dtype), self.cells)


class _Split(_Tally):
    """Counts around L ≤ H, and hands the values between them to `keep`."""

    def __init__(
        self, ends: Numbers, keep: Callable[[Numbers], None], coin_seed: int | None = None
    ) -> None:
        super().__init__(ends)
        self._keep = keep
        self._chain = None if coin_seed is None else _sample_loops.start_chain(coin_seed)

    def update(self, values: Numbers) -> None:
        if len(self.thresholds) == 1:
            super().update(values)
            self.comparisons += len(values)
            return
        low, high = self.thresholds.tolist()
        if self._chain is None:
            ends = [np.count_nonzero(test) for test in (values < low, values <= low)]
            ends += [np.count_nonzero(test) for test in (values < high, values <= high)]
            self.cells += np.diff([0, *ends, len(values)])
            middle, _ = _rank_loops.between(values, low, high, int(ends[2] - ends[1]))
            self.comparisons += 2 * len(values)
        else:
            coins, self._chain = _sample_loops.uniforms(self._chain, len(values))
            middle, comparisons = split_by_coin(values, low, high, coins, self.cells)
            self.comparisons += comparisons
        self._keep(middle)


@dataclass(frozen=True)
class BySampling:
    """Sample, then keep what lies between two sample values that should enclose the rank.

    It works in any order. Two passes are enough for up to about memory^1.5 / 12 values. If the two
    sample values miss the rank, which has probability under 1 − `confidence`, it tries again.
    `memory` is how many values it holds for all quantiles together. With `few_comparisons` a coin
    says which of the two a value meets first, which takes 1.5 comparisons a value and not 2,
    though more time. See Har-Peled's notes on streaming, section 38.2.
    """

    memory: int = 2**22
    confidence: float = 0.999
    few_comparisons: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("memory", self.memory, _LEAST_MEMORY, MAX_SAMPLE)
        whole_number("seed", self.seed, 0, MAX_SEED)
        proper_fraction("confidence", self.confidence)

    def opening(self, quantiles: list[float]) -> list[Reservoir]:
        shared = Reservoir(max(_LEAST_MEMORY, self.memory // 8), seed=self.seed)
        return [shared] * len(quantiles)

    def close_in(self, search: Search, sample: Reservoir, searches: int) -> Iterator[Reader]:
        size = max(_LEAST_MEMORY, self.memory // searches)
        while sample.count > sample.size:
            likely = sample.quantile(search.q, self.confidence)
            sample = Reservoir(size, seed=(sample.seed + 1) & MAX_SEED)
            coin_seed = sample.seed if self.few_comparisons else None
            yield (
                split := _Split(np.array([likely.lower, likely.upper]), sample.update, coin_seed)
            )
            search.narrow(split)
            if search.value is not None:
                return
            if (search.low, search.high) != (likely.lower, likely.upper):
                yield (sample := Reservoir(size, seed=(sample.seed + 1) & MAX_SEED))
        search.value = sample.sample[search.rank - 1].item()


class _SummaryForPasses(GreenwaldKhanna):
    """Leaves at most n^(1 − 1/passes) candidates, without knowing n: ε tightens as n grows."""

    def __init__(self, passes: int) -> None:
        super().__init__()
        self.passes = passes

    def _gap(self, count: int) -> int:
        return math.floor(math.pow(count, 1 - 1 / self.passes) / 2)


@dataclass(frozen=True)
class ByGreenwaldKhanna:
    """Never more than `passes` passes, in any order, holding about n^(1/passes) log n values.

    Each pass summarises what the last one left between its bounds.
    """

    passes: int = 2

    def __post_init__(self) -> None:
        whole_number("passes", self.passes, 1, 64)

    def opening(self, quantiles: list[float]) -> list[_SummaryForPasses]:
        return [_SummaryForPasses(self.passes)] * len(quantiles)

    def close_in(
        self, search: Search, summary: _SummaryForPasses, searches: int
    ) -> Iterator[Reader]:
        while (found := summary.quantile(search.q)).lower != found.upper:
            summary = _SummaryForPasses(summary.passes - 1)
            yield (split := _Split(np.array([found.lower, found.upper]), summary.update))
            search.narrow(split)
            if search.value is not None:
                return
        search.value = found.value


@dataclass(frozen=True)
class ByRandomOrder:
    """Section 4.1 of Guha and McGregor: O(log log n) passes in random order, in polylog space.

    One pass runs Figure 1 and the next finds the exact ranks of its samples, which takes n
    candidates to about √n. Once they fit in `memory` values, a last pass sorts them. Giving
    `length` saves a first pass that only counts. If Figure 1 narrows too little, it falls
    back to `BySampling` in the same memory.
    """

    length: int | None = None
    memory: int = 4096
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("memory", self.memory, _LEAST_MEMORY, MAX_SAMPLE)
        whole_number("seed", self.seed, 0, MAX_SEED)

    def opening(self, quantiles: list[float]) -> list[RandomOrderSelection | None]:
        if not self.length:
            return [None] * len(quantiles)
        return [RandomOrderSelection(q, self.length, seed=self.seed) for q in quantiles]

    def close_in(
        self, search: Search, selection: RandomOrderSelection | None, searches: int
    ) -> Iterator[Reader]:
        while search.inside > self.memory:
            if selection is None:
                yield (selection := RandomOrderSelection(search.q, search.inside, seed=self.seed))
            before = search.inside
            yield (tally := _Tally(selection._bounds().values))
            search.narrow(tally)
            if search.value is not None:
                return
            if search.inside > before / 16:  # in random order one phase alone does better
                break
            selection = None
        yield (sample := Reservoir(self.memory, seed=self.seed))
        yield from BySampling(self.memory).close_in(search, sample, 1)
