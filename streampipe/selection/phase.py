"""One phase of Figure 1: its sample, and how many values fell on and between the sample."""

import math
from collections.abc import Sequence

import numpy as np

from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.number_sketch import Counts, Numbers, no_numbers
from streampipe.sketches.ranks import _rank_loops
from streampipe.sketches.ranks.bounds import RankBounds

# The chance, for each comparison made, of calling a random order not random.
_FALSE_ALARM_RATE = 1e-6


class Phase(DeclaredState):
    """Cell 2i + 1 counts the values equal to `thresholds[i]`, and cell 2i those just below it."""

    thresholds: Numbers
    cells: Counts
    _sampled: Counts  # `cells` when only the sample had been counted
    _estimated: Counts  # `cells` when the bracket was narrowed
    chosen: int | None  # the cell that became the next phase's bracket

    def __init__(self, sample: Numbers) -> None:
        self.thresholds = np.unique(sample)
        self.cells = np.zeros(2 * len(self.thresholds) + 1, np.int64)
        self.count(sample)
        self._sampled = self._estimated = self.cells.copy()
        self.chosen = None

    @property
    def total(self) -> int:
        return int(self.cells.sum())

    def count(self, values: Numbers) -> None:
        thresholds = self.thresholds.astype(values.dtype, copy=False)
        _rank_loops.count_cells(values, thresholds, self.cells)

    def end_estimate(self) -> None:
        self._estimated = self.cells.copy()

    def locate(self, share: float) -> tuple[int, float]:
        """The cell that holds this share of the counted values, and the share within that cell."""
        ends = self.cells.cumsum()
        position = min(max(share * ends[-1], 0.5), ends[-1])
        cell = int(np.searchsorted(ends, position))
        return cell, float(1 - (ends[cell] - position) / self.cells[cell])

    def nearest(self, share: float) -> tuple[float, float]:
        """The threshold nearest to this share of the counts, and its distance as a share."""
        ends = self.cells.cumsum() / self.total
        distances = np.maximum(ends[:-1:2] - share, share - ends[1::2])
        best = distances.argmin()
        return self.thresholds[best].item(), max(0.0, float(distances[best]))

    def edges(self, cell: int) -> tuple[float | None, float | None]:
        """The thresholds on either side of an even cell."""
        padded = [None, *self.thresholds.tolist(), None]
        return padded[cell // 2], padded[cell // 2 + 1]

    def looks_random(self, window: int, t: int, is_first: bool) -> bool:
        """Whether the sample and the estimate resemble all that was counted, as they must in
        random order. This is Kolmogorov and Smirnov's test, with room for t delayed values."""
        sample_distance, sample_margin = self._ks_distance(self._sampled)
        estimate_distance, estimate_margin = self._ks_distance(self._estimated)
        largest_cell = int(self.cells[::2].max()) / self.total
        # At the start an adversary can only withhold values. Later it can also insert held ones.
        if is_first:
            adversary_margin = max(0, 1 - sample_margin) * t / (window + t)
        else:
            adversary_margin = 2 * t / window
        if max(sample_distance, largest_cell) > sample_margin + adversary_margin:
            return False
        return estimate_distance <= estimate_margin + 2 * t / int(self._estimated.sum())

    def _ks_distance(self, early: Counts) -> tuple[float, float]:
        """The Kolmogorov-Smirnov distance from `early` to `cells`, and its critical value."""
        size = int(early.sum())
        distance = np.abs(early.cumsum() / size - self.cells.cumsum() / self.total).max()
        return float(distance), math.sqrt(math.log(2 / _FALSE_ALARM_RATE) / (2 * size))

    def _validate(self) -> None:
        cells = 2 * len(self.thresholds) + 1
        require(cells > 1, "a phase has no sample")
        lengths = {len(self.cells), len(self._sampled), len(self._estimated)}
        require(lengths == {cells}, "a phase has the wrong number of counts")
        require((self.thresholds[:-1] < self.thresholds[1:]).all(), "its sample is out of order")
        require(self._sampled.min() >= 0 and self._sampled[1::2].all(), "a count is too small")
        require((self._sampled <= self._estimated).all(), "a count has decreased")
        require((self._estimated <= self.cells).all(), "a count has decreased")
        require(sum(self.cells.tolist()) < 2**63, "a count is too large")
        require(
            self.chosen is None or self.chosen in range(0, cells, 2), "its chosen cell is invalid"
        )


def corrected_value(phases: Sequence[Phase], share: float) -> float:
    """The answer, chosen again from the counts that each phase has kept to the stream's end."""
    for phase in phases:
        cell, share_within = phase.locate(share)
        if cell != phase.chosen or phase is phases[-1]:
            break
        share = share_within
    return phase.nearest(share)[0]


def certain_bounds(phases: Sequence[Phase], extremes: Numbers, count: int) -> RankBounds:
    """Bounds on the ranks of the thresholds, from phases that counted to the end of the stream.

    A phase missed the values that entered its bracket before it had a sample. The phase before it
    knows how many there were, and they could lie anywhere in the bracket.
    """
    values, below, through = [no_numbers()], [no_numbers()], [no_numbers()]
    under_bracket, missed, in_bracket = 0, 0, count
    for phase in phases:
        missed += in_bracket - phase.total
        ends = under_bracket + phase.cells.cumsum()
        values.append(phase.thresholds)
        below.append(ends[:-1:2] + missed)
        through.append(ends[1::2])
        if phase.chosen is not None:
            in_bracket = int(phase.cells[phase.chosen])
            under_bracket = int(ends[phase.chosen]) - in_bracket
    return RankBounds.within(extremes, count, *map(np.concatenate, (values, below, through)))
