"""The kinds of value that a column can hold."""

from enum import Enum
from typing import Any

import numpy as np

from streampipe.batch.addresses import ADDRESS
from streampipe.errors import InputError


class Kind(Enum):
    """What a column holds. The values read well in a sentence."""

    INTEGER = "integers"  # any integer dtype that fits in int64
    FLOAT = "numbers"
    BOOLEAN = "true or false"
    TIME = "times"  # int64 nanoseconds since the epoch
    ADDRESS = "addresses"  # 16 bytes each
    TEXT = "text"  # this kind and those below are arrays of Python objects
    BYTES = "bytes"
    QUANTILES = "quantiles"  # [{q, value, lower, upper, rank_error}]
    TOP = "top lists"  # [{key, value, lower, upper}]
    ESTIMATE = "estimates"  # {value, lower, upper}
    NESTED = "nested values"  # any other JSON value
    UNKNOWN = "values of no known kind"  # all missing, or not read yet

    @property
    def dtype(self) -> np.dtype[Any]:
        """The default numpy type for values of this kind."""
        return _DTYPES.get(self, np.dtype(object))


_DTYPES: dict[Kind, np.dtype[Any]] = {
    Kind.INTEGER: np.dtype(np.int64),
    Kind.FLOAT: np.dtype(np.float64),
    Kind.BOOLEAN: np.dtype(np.bool_),
    Kind.TIME: np.dtype(np.int64),
    Kind.ADDRESS: ADDRESS,
    Kind.UNKNOWN: np.dtype(np.int64),
}
NUMBERS = frozenset({Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN})
ORDERED = NUMBERS | {Kind.TIME}
KEYS = ORDERED | {Kind.ADDRESS, Kind.TEXT}
TIMES = frozenset({Kind.TIME, Kind.INTEGER, Kind.FLOAT, Kind.TEXT})


def common_kind(kinds: set[Kind]) -> Kind:
    """The kind that can hold values of all of `kinds` with no change of meaning."""
    known = kinds - {Kind.UNKNOWN}
    if len(known) <= 1:
        return next(iter(known), Kind.UNKNOWN)
    if known == {Kind.INTEGER, Kind.FLOAT}:
        return Kind.FLOAT
    if known == {Kind.ADDRESS, Kind.TEXT}:
        return Kind.TEXT
    raise InputError(f"mixes {' and '.join(sorted(kind.value for kind in known))}")
