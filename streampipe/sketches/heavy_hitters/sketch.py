"""The heaviest keys of a stream, each with certain bounds on its weight."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, either
from streampipe.batch.kinds import NUMBERS
from streampipe.envelope import seal, unseal
from streampipe.errors import ConfigError, InputError
from streampipe.sketches.heavy_hitters import _counters
from streampipe.sketches.heavy_hitters._answers import Ranking, bounds
from streampipe.sketches.heavy_hitters._counters import Counters
from streampipe.sketches.keys.encoding import key_words, usable_keys

MAX_CAPACITY = 1 << 24
MAX_WEIGHT = 1e200  # so that no total can reach infinity

_NUMBERS, _ADDRESSES, _TEXTS, _BOOLEANS = range(1, 5)
_KEY_KINDS = {Kind.ADDRESS: _ADDRESSES, Kind.TEXT: _TEXTS, Kind.BOOLEAN: _BOOLEANS}
_TAG, _VERSION = b"HHIT", 1
# capacity, counters, key kind, fractional, floor, total, updates, skipped
_HEADER = struct.Struct("<IIB?ddqq")
_COUNTER = np.dtype([("key", "<u8", 2), ("seen", "<f8"), ("unseen", "<f8")])


@dataclass(frozen=True, slots=True)
class Hitter:
    """`lower <= true weight <= upper`. `value` is the weight that was counted for the key."""

    key: Any
    value: float
    lower: float
    upper: float


class HeavyHitters(Counters):
    """Weighted Misra-Gries: the keys with the most weight, in `capacity` counters.

    Weights are exact while there are at most `capacity` keys. After that, in any order and after
    any merge, `upper - lower <= error <= 2 * total / capacity`, and every key heavier than `error`
    has a counter. Give `epsilon` instead to have `error <= epsilon * total`.

    Keys are numbers, text or addresses, of one kind. `total` is the weight of all that was counted,
    and `skipped` the number of missing and NaN keys and weights.

    >>> talkers = HeavyHitters(capacity=64)
    >>> talkers.update(["a", "b", "a"], weights=[1500, 60, 1500])
    >>> talkers.top(1)
    [Hitter(key='a', value=3000, lower=3000, upper=3000)]

    Misra and Gries, "Finding Repeated Elements" (1982).
    """

    __slots__ = ()

    def __init__(self, capacity: int = 1024, *, epsilon: float | None = None) -> None:
        if epsilon is not None:
            if not 2 / MAX_CAPACITY <= epsilon <= 1:
                raise ConfigError(
                    f"epsilon must be from {2 / MAX_CAPACITY:.2g} to 1, not {epsilon}"
                )
            capacity = math.ceil(2 / epsilon)
        if not 2 <= capacity <= MAX_CAPACITY:
            raise ConfigError(f"capacity must be from 2 to {MAX_CAPACITY}, not {capacity}")
        Counters.__init__(self, capacity)

    @property
    def error(self) -> float:
        """The most that any key's weight can have been undercounted."""
        return self._floor

    def update(self, keys: Any, weights: Any = None) -> None:
        """Count an array, a list or one key. Weights default to 1 and cannot be negative."""
        column, skip = usable_keys(keys)
        weighed = None
        if weights is not None:
            weighed = Column.of(np.full(len(column), weights) if np.isscalar(weights) else weights)
            if len(weighed) != len(column):
                raise InputError(f"there are {len(column)} keys but {len(weighed)} weights")
            if weighed.kind not in NUMBERS | {Kind.UNKNOWN}:
                raise InputError(f"weights must be numbers, not {weighed.kind.value}")
            skip = either(skip, weighed.unusable())
        if skip is not None:
            column, weighed = column[~skip], None if weighed is None else weighed[~skip]
        if weighed is not None and bad_weights(weighed.values) is not None:
            raise InputError(f"weights must be between 0 and {MAX_WEIGHT:g}")
        if len(column):
            run = np.array([0, len(column)])
            update_runs([self], run[:1], run, column, weighed)
        self.skipped += 0 if skip is None else int(skip.sum())

    def top(self, k: int = 10) -> list[Hitter]:
        """Up to `k` keys, heaviest first. Addresses come back as text."""
        return [Hitter(**entry) for entry in Ranking(min(k, self._size)).entries(self)]

    def weight(self, key: Any) -> Hitter:
        """The bounds for any key, whether or not it has a counter."""
        column = Column.of([key])
        if self._key_kind == _ADDRESSES and column.kind is Kind.TEXT:
            column = Column(Kind.ADDRESS, *parse_addresses([key]))
        return Hitter(**{**bounds(self, key_words(column)[0]), "key": key})

    def merge(self, other: HeavyHitters) -> None:
        """Add `other`'s stream to this one. The error bound is that of the smaller capacity."""
        if other is self:
            other = HeavyHitters.from_bytes(self.to_bytes())
        try:
            self._absorb(other)
        except TypeError:
            raise InputError("sketches with different kinds of key cannot be merged") from None

    def to_bytes(self) -> bytes:
        header = _HEADER.pack(
            self.capacity,
            self._size,
            self._key_kind,
            self._fractional,
            self._floor,
            self.total,
            self.count,
            self.skipped,
        )
        dumped, texts = self._dump(), b""
        if self._key_kind == _TEXTS:
            hashes = np.frombuffer(dumped, _COUNTER)["key"][:, 0].tolist()
            texts = json.dumps([(self._texts or {})[word] for word in hashes]).encode()
        return seal(_TAG, _VERSION, header + dumped + texts)

    @staticmethod
    def from_bytes(data: bytes) -> HeavyHitters:
        _, payload = unseal(data, _TAG, _VERSION, "HeavyHitters sketch")
        try:
            return _load(payload)
        except (ValueError, struct.error, RecursionError) as error:
            raise InputError(f"the stored HeavyHitters sketch is damaged: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)


def bad_weights(weights: Array) -> Array | None:
    """A mask of the weights that are negative or too large, or None if there are none."""
    if weights.dtype.kind in "ub" or not len(weights):
        return None
    if weights.min() >= 0 and float(weights.max()) <= MAX_WEIGHT:
        return None
    bad: Array = (weights < 0) | (weights > MAX_WEIGHT)
    return bad


def update_runs(
    sketches: list[HeavyHitters], ids: Array, starts: Array, keys: Column, weights: Column | None
) -> None:
    """Give rows `starts[r]` to `starts[r + 1]` to `sketches[ids[r]]`. No key may be missing."""
    words = key_words(keys)
    try:
        _counters.add_runs(
            sketches,
            ids,
            starts,
            words,
            None if weights is None else np.ascontiguousarray(weights.values, np.float64),
            _KEY_KINDS.get(keys.kind, _NUMBERS),
            keys.values.tolist() if keys.kind is Kind.TEXT else None,
            weights is not None and weights.kind is Kind.FLOAT,
        )
    except TypeError:
        raise InputError(f"keys that are {keys.kind.value} follow keys of another kind") from None


def _load(payload: bytes) -> HeavyHitters:
    capacity, size, key_kind, fractional, floor, total, *counts = _HEADER.unpack_from(payload)
    counters = np.frombuffer(payload, _COUNTER, size, _HEADER.size)
    seen, unseen = counters["seen"], counters["unseen"]
    if not (max(size, 2) <= capacity <= MAX_CAPACITY and bool(size) <= key_kind <= _BOOLEANS):
        raise ValueError("its size or kind of key is impossible")
    if not (0 <= floor <= total < 1e300 and min(counts) >= 0 and max(counts) < 2**62):
        raise ValueError("its totals are impossible")
    if not np.all((seen > 0) & (seen <= total) & (unseen >= 0) & (unseen <= floor)):
        raise ValueError("a counter is impossible")
    held = HeavyHitters(capacity)
    held._key_kind, held._fractional, held._floor, held.total = key_kind, fractional, floor, total
    held.count, held.skipped = counts
    held._load(counters.tobytes())
    if key_kind == _TEXTS:
        texts = json.loads(payload[_HEADER.size + counters.nbytes :])
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise ValueError("its keys are not text")
        held._texts = dict(zip(counters["key"][:, 0].tolist(), texts, strict=True))
    return held
