"""The base class of numeric sketches: it checks input, and keeps the count and the extremes."""

import operator
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.contract import LockedSketch
from streampipe.sketches.declared_state import DeclaredState, require
from streampipe.sketches.inputs import without_nulls

Numbers = NDArray[Any]  # contiguous int64 or float64, without NaN
Counts = NDArray[np.int64]

MAX_COUNT = 2**62


def as_numbers(values: ArrayLike) -> tuple[Numbers, int]:
    """`values` as int64 or float64, and how many were left out as NaN, None or masked."""
    present, nulls = without_nulls(values)
    array = _as_array(present)
    given = len(array) + (0 if nulls is None else int(nulls.sum()))
    if len(array) and array.dtype.kind not in "biuf":
        example = next((each for each in array.tolist() if not isinstance(each, Real)), array[0])
        raise InputError(
            f"expected numbers that fit in 64 bits, not values such as {example!r:.40}"
        )
    if array.dtype == np.uint64 and array.max(initial=0) >= 2**63:
        raise InputError(f"{array.max()} is too large: integers must be below 2^63")
    array = np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else np.int64)
    if array.dtype.kind == "f" and np.isnan(array.min(initial=0)):
        array = array[~np.isnan(array)]
    return array, given - len(array)


def _as_array(values: Any) -> NDArray[Any]:
    try:
        array = np.asarray(values).ravel()
    except ValueError as error:
        raise InputError(f"values must be an array of numbers: {error}") from None
    if array.dtype == object and isinstance(values, list) and len(values) < len(array):
        return np.array([value for value in array if value is not None])  # from nested lists
    if array.dtype.kind == "f" and isinstance(values, list):
        # numpy makes floats of integers that have no one type, such as -1 and 2^63.
        whole = [int(value) for value in values if isinstance(value, Integral)]
        if len(whole) == len(array) > 0:
            return np.array(whole if max(whole) < 2**63 else [max(whole)])
    return array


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
    if not (isinstance(value, Real | Decimal) and 0 < value < 1):
        raise ConfigError(f"{name} must be above 0 and below 1, not {value!r}")
    return float(value)


def rankable(value: Any) -> Any:
    """The argument of `rank`, checked."""
    given = (
        value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    )
    if not isinstance(given, Real | Decimal) or given != given:
        raise ConfigError(f"only a number has a rank, not {value!r}")
    return float(given) if isinstance(given, Decimal) else given


def no_numbers() -> Numbers:
    """An empty array that takes the type of whatever it is joined to."""
    return np.empty(0, np.int64)


class NumberSketch(DeclaredState, LockedSketch):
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
        """Take an array, a series, a list or one number."""
        numbers, missing = as_numbers(values)
        self.skipped += missing
        if len(numbers):
            self._widen(np.array([numbers.min(), numbers.max()]))
            self.count += len(numbers)
            self._take(numbers.astype(self._extremes.dtype, copy=False))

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
