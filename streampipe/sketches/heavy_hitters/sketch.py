"""The heaviest keys of a stream, each with certain bounds on its weight."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, either
from streampipe.batch.column import MixedText, TextColumn
from streampipe.batch.kinds import NUMBERS
from streampipe.envelope import seal, unseal
from streampipe.errors import ConfigError, InputError
from streampipe.sketches.contract import LockedSketch, MergeError, require_same_class
from streampipe.sketches.heavy_hitters import _storage
from streampipe.sketches.heavy_hitters._answers import Ranking, bounds
from streampipe.sketches.heavy_hitters._counters import Counters
from streampipe.sketches.keys.encoding import key_words
from streampipe.sketches.keys.given import original_key, usable_keys
from streampipe.sketches.number_sketch import whole_number

MAX_CAPACITY = 1 << 24
MAX_WEIGHT = 1e200  # so that no total can reach infinity

_NUMBERS, _ADDRESSES, _TEXTS, _BOOLEANS, _MIXED = range(1, 6)
_KEY_KINDS = {Kind.ADDRESS: _ADDRESSES, Kind.TEXT: _TEXTS, Kind.BOOLEAN: _BOOLEANS}
_TAG, _VERSION = b"HHIT", 1
# capacity, counters, key kind, fractional, floor, total, updates, skipped
_HEADER = struct.Struct("<IIB?ddqq")
_FIELDS = ("size", "key_kind", "fractional", "floor", "total", "count")
_COUNTER_BYTES = 32  # two words of key, the weight that was seen, and the most that was not


@dataclass(frozen=True, slots=True)
class Hitter:
    """`lower <= true weight <= upper`. `value` is the weight that was counted for the key."""

    key: Any
    value: float
    lower: float
    upper: float


class HeavyHitters(LockedSketch):
    """Weighted Misra-Gries: the keys with the most weight, in `capacity` counters.

    Weights are exact while there are at most `capacity` keys. After that, in any order and after
    any merge, `upper - lower <= error <= 2 * total / capacity`, and every key heavier than `error`
    has a counter. Give `epsilon` instead to have `error <= epsilon * total`.

    Keys are of one kind: numbers, addresses, or text, which UUIDs, tuples and bytes may join.
    `total` is the weight of all that was counted, and `skipped` the number of missing and NaN keys
    and weights.

    >>> talkers = HeavyHitters(capacity=64)
    >>> talkers.update(["a", "b", "a"], weights=[1500, 60, 1500])
    >>> talkers.top(1)
    [Hitter(key='a', value=3000, lower=3000, upper=3000)]

    Misra and Gries, "Finding Repeated Elements" (1982).
    """

    __slots__ = ("_store", "skipped")

    def __init__(self, capacity: int = 1024, *, epsilon: float | None = None) -> None:
        if epsilon is not None:
            if not (isinstance(epsilon, Real) and 2 / MAX_CAPACITY <= epsilon <= 1):
                raise ConfigError(
                    f"epsilon must be from {2 / MAX_CAPACITY:.2g} to 1, not {epsilon}"
                )
            capacity = math.ceil(2 / epsilon)
        self._store = Counters(whole_number("capacity", capacity, 2, MAX_CAPACITY))
        self._store.grow(1)
        self.skipped = 0

    @property
    def capacity(self) -> int:
        """The most counters that it keeps."""
        return self._store.capacity

    @property
    def count(self) -> int:
        """The records counted."""
        return int(self._figure("count"))

    @property
    def total(self) -> float:
        """The weight of all that was counted."""
        return self._figure("total")

    @property
    def error(self) -> float:
        """The most that any key's weight can have been undercounted."""
        return self._figure("floor")

    def update(self, keys: Any, weights: Any = None) -> None:
        """Count an array, a series, a list or one key. Weights default to 1, and are 0 or more."""
        column, skip = usable_keys(keys)
        column = column.text() if isinstance(column, MixedText) else column
        weighed = None
        if weights is not None:
            weighed = _weights(np.full(len(column), weights) if np.isscalar(weights) else weights)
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
            update_runs(self._store, run[:1], run, column, weighed)
        self.skipped += 0 if skip is None else int(skip.sum())

    def top(self, k: int = 10) -> list[Hitter]:
        """Up to `k` keys, heaviest first. Addresses come back as text."""
        ranking = Ranking(
            self._store, min(whole_number("k", k, 0, 2**64), int(self._figure("size")))
        )
        return [Hitter(**{**each, "key": original_key(each["key"])}) for each in ranking.entries(0)]

    def weight(self, key: Any) -> Hitter:
        """The bounds for any key, whether or not it has a counter."""
        column = usable_keys([key])[0]
        if self._figure("key_kind") == _ADDRESSES and column.kind is Kind.TEXT:
            column = Column(Kind.ADDRESS, *parse_addresses([key]))
        return Hitter(**{**bounds(self._store, key_words(column)[0]), "key": key})

    def merge(self, other: HeavyHitters) -> None:
        """Add `other`'s stream to this one. The error bound is that of the smaller capacity."""
        require_same_class(HeavyHitters, other)
        if other is self:
            other = HeavyHitters.from_bytes(self.to_bytes())
        merge_stores(self._store, other._store, np.zeros(1, np.int64))
        self.skipped += other.skipped

    def to_bytes(self) -> bytes:
        fields = _storage.first_header(self._store)
        header = _HEADER.pack(self.capacity, *(fields[name] for name in _FIELDS), self.skipped)
        counters, texts = _storage.first_contents(self._store)
        labels = json.dumps(texts).encode() if fields["key_kind"] == _TEXTS else b""
        return seal(_TAG, _VERSION, header + counters + labels)

    @staticmethod
    def from_bytes(data: bytes) -> HeavyHitters:
        _, payload = unseal(data, _TAG, _VERSION, "HeavyHitters sketch")
        try:
            return _load(payload)
        except (ValueError, struct.error, RecursionError) as error:
            raise InputError(f"the stored HeavyHitters sketch is damaged: {error}") from None

    def _figure(self, name: str) -> float:
        figure: float = _storage.first_header(self._store)[name]
        return figure


def _weights(given: Any) -> Column:
    try:
        return Column.of(given)
    except InputError as error:
        raise InputError(f"the list of weights {error}") from None


def bad_weights(weights: Array) -> Array | None:
    """A mask of the weights that are negative or too large, or None if there are none."""
    if weights.dtype.kind in "ub" or not len(weights):
        return None
    if weights.min() >= 0 and float(weights.max()) <= MAX_WEIGHT:
        return None
    bad: Array = (weights < 0) | (weights > MAX_WEIGHT)
    return bad


def update_runs(
    store: Counters, ids: Array, starts: Array, keys: Column, weights: Column | None
) -> None:
    """Give rows `starts[r]` to `starts[r + 1]` to the group `ids[r]`. No key may be missing."""
    keys = TextColumn.encode(keys) if keys.kind is Kind.TEXT else keys
    words, key_kind = key_words(keys), _KEY_KINDS.get(keys.kind, _NUMBERS)
    key_kind = _MIXED if isinstance(keys, MixedText) else key_kind
    amounts = None if weights is None else np.ascontiguousarray(weights.values, np.float64)
    maybe_fractional = weights is not None and weights.kind is Kind.FLOAT
    try:
        store.add(ids, starts, words, key_kind, keys, amounts, maybe_fractional)
    except TypeError:
        raise InputError(f"keys that are {keys.kind.value} follow keys of another kind") from None


def merge_stores(store: Counters, other: Counters, mapping: Array) -> None:
    try:
        store.merge(other, mapping)
    except TypeError:
        raise MergeError("sketches with different kinds of key cannot be merged") from None


def _load(payload: bytes) -> HeavyHitters:
    capacity, *values, skipped = _HEADER.unpack_from(payload)
    fields = dict(zip(_FIELDS, values, strict=True))
    end = _HEADER.size + fields["size"] * _COUNTER_BYTES
    if not (2 <= capacity <= MAX_CAPACITY and 0 <= skipped < 2**62 and end <= len(payload)):
        raise ValueError("its size is impossible")
    if fields["key_kind"] > _BOOLEANS:
        raise ValueError("its kind of key is impossible")
    texts = json.loads(payload[end:]) if fields["key_kind"] == _TEXTS else []
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise ValueError("its keys are not text")
    held = HeavyHitters(capacity)
    held._store = _storage.load_one(fields, payload[_HEADER.size : end], texts, capacity)
    held.skipped = skipped
    return held
