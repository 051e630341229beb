"""The base class of numeric sketches: it checks input, and keeps the count and the extremes."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.declared_state import DeclaredState, require

Numbers = NDArray[Any]  # contiguous int64 or float64, without NaN
Counts = NDArray[np.int64]

MAX_COUNT = 2**62


def as_numbers(values: ArrayLike) -> tuple[Numbers, int]:
    """`values` as int64 or float64, and how many were left out as NaN, None or masked."""
    given = values if isinstance(values, np.ndarray) else np.asarray(values)
    array = given.compressed() if isinstance(given, np.ma.MaskedArray) else given.ravel()
    if array.dtype == object:
        array = np.array([value for value in array if value is not None])
    if array.dtype.kind not in "biuf":
        example = f" such as {array[:1].tolist()[0]!r:.40}" if len(array) else ""
        raise InputError(f"expected numbers that fit in 64 bits, not values{example}")
    if array.dtype == np.uint64 and array.max(initial=0) >= 2**63:
        raise InputError(f"{array.max()} is too large: integers must be below 2^63")
    array = np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else np.int64)
    if array.dtype.kind == "f" and np.isnan(array.min(initial=0)):
        array = array[~np.isnan(array)]
    return array, given.size - len(array)


def whole_number(name: str, value: int, least: int, most: int = MAX_COUNT) -> int:
    """An integer argument, checked."""
    try:
        if least <= operator.index(value) <= most:
            return operator.index(value)
    except TypeError:
        pass
    raise ConfigError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def proper_fraction(name: str, value: float) -> float:
    """An argument that lies strictly between 0 and 1, checked."""
    if not 0 < value < 1:
        raise ConfigError(f"{name} must be above 0 and below 1, not {value!r}")
    return float(value)


def no_numbers() -> Numbers:
    """An empty array that takes the type of whatever it is joined to."""
    return np.empty(0, np.int64)


class NumberSketch(DeclaredState):
    """`count` values have been taken and `skipped` were missing.

    Answers are integers until the first float arrives, and floats from then on.
    """

    count: int
    skipped: int
    _extremes: Numbers  # the least and the greatest value, or empty

    def __init__(self) -> None:
        self.count = self.skipped = 0
        self._extremes = no_numbers()

    def update(self, values: ArrayLike) -> None:
        """Take an array, a list or one number."""
        numbers, missing = as_numbers(values)
        self.skipped += missing
        if len(numbers):
            self._widen(np.array([numbers.min(), numbers.max()]))
            self.count += len(numbers)
            self._take(numbers.astype(self._extremes.dtype, copy=False))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def _take(self, values: Numbers) -> None:
        """Absorb `values`, which `count` already includes."""
        raise NotImplementedError

    def _widen(self, extremes: Numbers) -> None:
        if len(extremes):
            self._extremes = np.sort(np.concatenate([self._extremes, extremes]))[[0, -1]]

    def _add_totals(self, other: "NumberSketch") -> None:
        self._widen(other._extremes)
        self.count += other.count
        self.skipped += other.skipped

    def _validate(self) -> None:
        require(0 <= self.count <= MAX_COUNT and self.skipped >= 0, "a count is out of range")
        require(len(self._extremes) == (2 if self.count else 0), "its extremes are missing")
        require(
            not self.count or self._extremes[0] <= self._extremes[1], "its min is above its max"
        )
        require(
            self.count != 1 or self._extremes[0] == self._extremes[1],
            "it has one value, but its min and max differ",
        )

    def _require_seen(self, values: Numbers) -> None:
        """For `_validate`: `values` could have come from this stream."""
        if len(values):
            require(self.count and np.can_cast(values.dtype, self._extremes.dtype), "types differ")
            least, greatest = self._extremes
            require(least <= values.min() and values.max() <= greatest, "a value is out of range")
