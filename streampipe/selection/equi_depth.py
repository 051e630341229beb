"""Section 4.2 of Guha and McGregor: equi-depth histograms whose error falls as the stream grows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streampipe.errors import ConfigError
from streampipe.selection.random_order import RandomOrderSelection
from streampipe.sketches.declared_state import require
from streampipe.sketches.number_sketch import Numbers, NumberSketch, as_numbers, whole_number
from streampipe.sketches.ranks.convention import QuantileEstimate, rank_of

MAX_BUCKETS = 1000


class EquiDepthHistogram(NumberSketch):
    """The boundaries that cut `length` values in random order into `buckets` equal parts.

    Each boundary is a self-correcting `RandomOrderSelection`, so its bounds hold in any order.

    >>> import numpy as np
    >>> values = np.random.default_rng(1).normal(size=100_000)
    >>> histogram = EquiDepthHistogram(buckets=10, length=len(values))
    >>> histogram.update(values)
    >>> histogram_error([boundary.value for boundary in histogram.boundaries()], values) < 0.002
    True
    """

    _TAG = b"GMEQ"

    _selections: list[RandomOrderSelection]

    def __init__(self, buckets: int, length: int, *, t: int = 0, seed: int = 0) -> None:
        super().__init__()
        buckets = whole_number("buckets", buckets, 2, MAX_BUCKETS)
        # With one seed they share their first sample, which keeps the boundaries in order.
        self._selections = [
            RandomOrderSelection(index / buckets, length, t=t, seed=seed)
            for index in range(1, buckets)
        ]

    def boundaries(self) -> list[QuantileEstimate]:
        """The `buckets` − 1 inner boundaries, lowest q first."""
        return [selection.estimate() for selection in self._selections]

    def _take(self, values: Numbers) -> None:
        for selection in self._selections:
            selection.update(values)

    def _validate(self) -> None:
        super()._validate()
        require({each.count for each in self._selections} == {self.count}, "its counts disagree")


def histogram_error(boundaries: Sequence[float], values: ArrayLike) -> float:
    """μ: the root mean square of the boundaries' rank errors in `values`, as a share of them.

    B boundaries should have the ranks i·n / (B + 1). A tied value has every rank of its run.
    """
    ordered = np.sort(as_numbers(values)[0])
    if not len(ordered) or not len(boundaries):
        raise ConfigError("the error of a histogram needs at least one boundary and one value")
    buckets = len(boundaries) + 1
    ranks = np.array([rank_of(index / buckets, len(ordered)) for index in range(1, buckets)])
    first = np.searchsorted(ordered, boundaries, "left") + 1
    last = np.searchsorted(ordered, boundaries, "right")
    errors = np.maximum(0.0, np.maximum(first - ranks, ranks - last))
    return float(np.sqrt(np.mean(errors**2)) / len(ordered))
