"""Tells whether a stream looks randomly ordered, as the estimators in this package need."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import (
    Counts,
    Numbers,
    NumberSketch,
    no_numbers,
    proper_fraction,
    whole_number,
)
from streampipe.sketches.sampling import _sample_loops
from streampipe.sketches.sampling.reservoir import MAX_SEED

Verdict = Literal["random", "bursty", "drifting", "sorted", "constant", "unknown"]

_LEAST_FOR_VERDICT = 32  # under this many values, no verdict
_SORTED_TREND = 0.99  # a trend this strong is sorted but for local disorder
_GROUPS = 8  # the tests compare this many stretches of time, and ranges of value
_LEAST_EXPECTED = 10  # in each cell of a test's table, or chi-squared misjudges the far tail


@dataclass(frozen=True, slots=True)
class OrderReport:
    """`trend` is the rank correlation of value with position: 1 ascending, −1 descending.

    `drift_p` and `burst_p` are the chances that random order would show as strong a link between
    a value and its position, and between a value and the one before it.
    """

    verdict: Verdict
    trend: float | None
    drift_p: float | None
    burst_p: float | None


class OrderCheck(NumberSketch):
    """Samples `size` positions, with the value at each and the one before, and tests independence.

    A stream in random order gets another verdict with probability about `significance`.
    "random" means that these tests found no dependence, not that there is none.

    >>> check = OrderCheck()
    >>> check.update(np.arange(10_000))
    >>> check.report().verdict
    'sorted'
    """

    _TAG = b"ORDR"

    size: int
    significance: float
    seed: int
    _chain: int
    _positions: Counts
    _values: Numbers
    _previous: Numbers
    _last: Numbers  # the latest value, or empty
    _rises: int
    _falls: int

    def __init__(self, size: int = 4096, *, significance: float = 0.001, seed: int = 0) -> None:
        super().__init__()
        self.size = whole_number("size", size, _LEAST_FOR_VERDICT, 2**20)
        self.significance = proper_fraction("significance", significance)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._chain = _sample_loops.start_chain(self.seed)
        self._positions = self._values = self._previous = self._last = no_numbers()
        self._rises = self._falls = 0

    def report(self) -> OrderReport:
        if self.count < _LEAST_FOR_VERDICT:
            return OrderReport("unknown", None, None, None)
        if not self._rises and not self._falls:
            return OrderReport("constant", None, None, None)
        trend = _rank_correlation(self._positions, self._values)
        drift = _independence_p_value(self._positions, self._values)
        paired = self._positions > 0
        burst = _independence_p_value(self._previous[paired], self._values[paired])
        verdict: Verdict = "random"
        if not self._rises or not self._falls or abs(trend) >= _SORTED_TREND:
            verdict = "sorted"
        elif drift < self.significance / 2:
            verdict = "drifting"
        elif burst < self.significance / 2:
            verdict = "bursty"
        return OrderReport(verdict, trend, drift, burst)

    def _take(self, values: Numbers) -> None:
        seen = self.count - len(values)
        before = np.concatenate([self._last if seen else values[:1], values[:-1]])
        self._rises += int(np.count_nonzero(values > before))
        self._falls += int(np.count_nonzero(values < before))
        self._last = values[-1:].copy()
        entering, slots, self._chain = _sample_loops.replacements(
            self._chain, values.view(np.uint64), seen, self.size
        )
        room = values[: self.size - len(self._values)]
        self._positions = np.concatenate([self._positions, np.zeros(len(room), np.int64)])
        self._values = np.concatenate([self._values, room])
        self._previous = np.concatenate([self._previous, room])
        self._positions[slots] = seen + entering
        self._values[slots] = values[entering]
        self._previous[slots] = before[entering]

    def _validate(self) -> None:
        super()._validate()
        whole_number("size", self.size, _LEAST_FOR_VERDICT, 2**20)
        proper_fraction("significance", self.significance)
        require(min(self.seed, self._chain, self._rises, self._falls) >= 0, "a count is negative")
        held = {len(self._positions), len(self._values), len(self._previous)}
        require(held == {min(self.size, self.count)}, "its sample has the wrong size")
        require(len(self._last) == min(1, self.count), "its last value is missing")
        require(len(np.unique(self._positions.clip(0))) in held, "a position is repeated")
        for values in (self._values, self._previous, self._last):
            self._require_seen(values)


def _mid_ranks(values: Numbers) -> NDArray[np.float64]:
    """Each value's rank as a share from 0 to 1. Tied values take the middle of their run."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    shares: NDArray[np.float64] = (counts.cumsum() - counts / 2)[which] / len(values)
    return shares


def _rank_correlation(first: Numbers, second: Numbers) -> float:
    x, y = _mid_ranks(first) - 0.5, _mid_ranks(second) - 0.5
    scale = math.sqrt(np.dot(x, x) * np.dot(y, y))
    return float(np.dot(x, y) / scale) if scale else 0.0


def _grouped(values: Numbers, groups: int) -> Counts:
    """Each value's bin, of up to `groups` bins of about equal count. No bin is nearly empty."""
    labels = np.unique((_mid_ranks(values) * groups).astype(np.int64), return_inverse=True)[1]
    sizes = np.bincount(labels)
    large = sizes >= min(sizes.max(), len(values) / groups / 4)
    merged: Counts = np.maximum(large.cumsum() - 1, 0)[labels]
    return merged


def _independence_p_value(first: Numbers, second: Numbers) -> float:
    """The p-value of Pearson's chi-squared test that the two are independent."""
    groups = max(2, min(_GROUPS, math.isqrt(len(first) // _LEAST_EXPECTED)))
    rows, columns = _grouped(first, groups), _grouped(second, groups)
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), 1)
    freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
    if not freedom:
        return 1.0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / len(first)
    statistic = float(((table - expected) ** 2 / expected).sum())
    # Wilson and Hilferty: the cube root of chi-squared is close to normal.
    variance = 2 / (9 * freedom)
    return math.erfc((math.cbrt(statistic / freedom) - 1 + variance) / math.sqrt(2 * variance)) / 2
