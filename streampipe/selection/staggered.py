"""Section 3.1 of Guha and McGregor: selection when the length of the stream is unknown."""

import math
from collections.abc import Iterable

import numpy as np

from streampipe.selection.constants import PRACTICAL, Constants
from streampipe.selection.random_order import RandomOrderSelection
from streampipe.selection.tail import TailSelection
from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.number_sketch import Numbers, NumberSketch, whole_number
from streampipe.sketches.ranks.convention import QuantileEstimate, as_decimal, rank_of
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling.reservoir import MAX_SEED

# Instance 17 ends at value 3,942. Until about then the Greenwald-Khanna summary is exact.
_FIRST_INSTANCE = 17
# Nearer to an end than this, Figure 1's first sample has too few values on the far side.
_TAIL = 0.005
# A rank error above this many times √k + t is implausible in random order.
_PLAUSIBLE_ERROR = 10


def _span(index: int) -> tuple[int, int]:
    """Instance i reads from value ⌊βⁱ⌋ to value ⌈4βⁱ⌉, with β = 1.5. Returned as a slice."""
    return 3**index // 2**index - 1, -(-4 * 3**index // 2**index)


class _Instance(DeclaredState):
    index: int
    selections: list[RandomOrderSelection | TailSelection]  # one for each target

    def __init__(self, index: int, selections: list[RandomOrderSelection | TailSelection]) -> None:
        self.index = index
        self.selections = selections

    def _validate(self) -> None:
        require(_FIRST_INSTANCE <= self.index < 110, "an instance's index is out of range")


class StaggeredSelection(NumberSketch):
    """Quantiles of a stream in random order and of unknown length, to about √n ranks.

    Overlapping instances of Figure 1 (or of `TailSelection`, for a target near an end) each guess
    a length. At most five are alive, and the last to finish has read at least half the stream.
    A `GreenwaldKhanna` summary (`_guard`) reads all of it. It gives the bounds, which hold in any
    order and are about `epsilon`·n ranks from the target, and replaces an answer outside them.

    >>> import numpy as np
    >>> selection = StaggeredSelection([0.5])
    >>> selection.update(np.random.default_rng(1).permutation(1_000_000))
    >>> abs(selection.quantile(0.5).value - 500_000) < 4000
    True
    """

    _TAG = b"GMST"

    targets: list[float]
    t: int
    constants: Constants
    seed: int
    _guard: GreenwaldKhanna
    _instances: list[_Instance]  # oldest first

    def __init__(
        self,
        targets: Iterable[float] = (0.5,),
        *,
        epsilon: float = 0.005,
        t: int = 0,
        constants: Constants = PRACTICAL,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.targets = sorted({float(as_decimal(q)) for q in targets})
        self.t = whole_number("t", t, 0, 2**31)
        self.constants = constants
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self._guard = GreenwaldKhanna(epsilon)
        self._instances = []

    @property
    def alive(self) -> int:
        """How many instances it holds."""
        return len(self._instances)

    def quantile(self, q: float) -> QuantileEstimate:
        """Any q may be asked. One that is not a target is answered by Greenwald-Khanna alone."""
        return self._guard._current().estimate(q, self.guess(q))

    def guess(self, q: float) -> float | None:
        """The last finished instance's own answer for a target, with no bounds."""
        if q in self.targets and self._instances and self._has_finished(self._instances[0]):
            return self._instances[0].selections[self.targets.index(q)].guess
        return None

    @property
    def order_looks_random(self) -> bool:
        """False when the bounds prove some guess to be further off than random order explains."""
        for q in self.targets:
            if (guess := self.guess(q)) is not None:
                rank = rank_of(q, self.count)
                depth = min(rank, self.count + 1 - rank)
                noise = _PLAUSIBLE_ERROR * (math.sqrt(depth) + self.t)
                slack = math.ceil(noise + self.constants.least_gap(self.count, self.t))
                bounds = self._guard._current()
                lowest = bounds.bracket(max(1, rank - slack))[0]
                if not lowest <= guess <= bounds.bracket(min(self.count, rank + slack))[1]:
                    return False
        return True

    def _take(self, values: Numbers) -> None:
        self._guard.update(values)
        index = self._instances[-1].index + 1 if self._instances else _FIRST_INSTANCE
        while _span(index)[0] < self.count:
            self._instances.append(_Instance(index, [self._select(q, index) for q in self.targets]))
            index += 1
        while len(self._instances) > 1 and self._has_finished(self._instances[1]):
            del self._instances[0]
        seen = self.count - len(values)
        for instance in self._instances:
            start, end = np.maximum(0, np.subtract(_span(instance.index), seen))
            if end:
                for selection in instance.selections:
                    selection.update(values[start:end])

    def _has_finished(self, instance: _Instance) -> bool:
        return _span(instance.index)[1] <= self.count

    def _select(self, q: float, index: int) -> RandomOrderSelection | TailSelection:
        start, end = _span(index)
        if min(q, 1 - q) < _TAIL:
            return TailSelection(q, end - start, t=self.t, constants=self.constants, seed=self.seed)
        return RandomOrderSelection(
            q, end - start, t=self.t, constants=self.constants, seed=self.seed
        )

    def _validate(self) -> None:
        super()._validate()
        require(all(0 <= q <= 1 for q in self.targets), "a target is out of range")
        require(min(self.t, self.seed) >= 0, "an option is negative")
        require(self._guard.count == self.count, "its counts disagree")
        self._require_seen(self._guard._extremes)
        for instance in self._instances:
            require([each.q for each in instance.selections] == self.targets, "targets differ")
            for selection in instance.selections:
                self._require_seen(selection._extremes)
