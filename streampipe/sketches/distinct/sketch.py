"""How many different keys a stream has."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from streampipe.envelope import seal, unseal
from streampipe.errors import ConfigError, InputError
from streampipe.sketches.contract import LockedSketch, MergeError, require_same_class
from streampipe.sketches.distinct import _answers, _storage
from streampipe.sketches.distinct._registers import Registers
from streampipe.sketches.keys.encoding import key_words
from streampipe.sketches.keys.given import usable_keys
from streampipe.sketches.number_sketch import proper_fraction, whole_number

# Below 2^8 registers the estimate is too far from normal for the stated confidence to hold.
MIN_PRECISION, MAX_PRECISION = 8, 20

_TAG, _VERSION = b"DIST", 1
_HEADER = struct.Struct("<B?Qqq")  # precision, exact, seed, updates, skipped


@dataclass(frozen=True, slots=True)
class DistinctEstimate:
    """`lower <= true count <= upper` at the confidence asked for. They are equal while exact."""

    value: int
    lower: int
    upper: int


class Distinct(LockedSketch):
    """Counts keys exactly up to 2^precision / 8 of them, and then by HyperLogLog.

    The default is exact to 2,048 keys, then takes 16 KiB for a standard error of 0.8%. The answer
    does not depend on order, batching or merging. `count` is the records counted, repeats included,
    and `skipped` the missing and NaN keys.

    >>> hosts = Distinct()
    >>> hosts.update(["a", "b", "a"])
    >>> hosts.estimate()
    DistinctEstimate(value=2, lower=2, upper=2)

    The estimator is from Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".
    """

    __slots__ = ("_store", "skipped")

    def __init__(self, precision: int = 14, *, seed: int = 0) -> None:
        precision = whole_number("precision", precision, MIN_PRECISION, MAX_PRECISION)
        if not isinstance(seed, Integral):
            raise ConfigError(f"seed must be a whole number, not {seed!r}")
        self._store: Registers = Registers(precision, int(seed) % 2**64)
        self._store.grow(1)
        self.skipped: int = 0

    @property
    def precision(self) -> int:
        """There are 2^precision registers."""
        return self._store.precision

    @property
    def seed(self) -> int:
        """Chooses the hash of the keys."""
        return self._store.seed

    @property
    def count(self) -> int:
        """The records counted, repeats included."""
        return _storage.first_header(self._store)[0]

    @property
    def exact(self) -> bool:
        """Whether it still holds a hash of every key."""
        return _storage.first_header(self._store)[1] >= 0

    def update(self, keys: Any) -> None:
        """Take an array, a series, a list or one key.

        Keys are numbers, text, addresses, UUIDs, bytes, or tuples of those. Put a tuple in a list.
        """
        column, skip = usable_keys(keys)
        words = key_words(column if skip is None else column[~skip])
        run = np.array([0, len(words)])
        if len(words):
            self._store.add(run[:1], run, words)
        self.skipped += len(column) - len(words)

    def estimate(self, confidence: float = 0.99) -> DistinctEstimate:
        return DistinctEstimate(**_answers.estimate(self._store, deviations(confidence)))

    def merge(self, other: Distinct) -> None:
        """Add `other`'s keys. Both need the same precision and seed."""
        require_same_class(Distinct, other)
        if (other.precision, other.seed) != (self.precision, self.seed):
            raise MergeError("Distinct sketches of different precisions or seeds cannot be merged")
        if other is self:
            other = Distinct.from_bytes(self.to_bytes())
        self._store.merge(other._store, np.zeros(1, np.int64))
        self.skipped += other.skipped

    def to_bytes(self) -> bytes:
        body = _storage.dump(self._store)[_storage.HEADER.size :]
        if self.exact:
            body = np.sort(np.frombuffer(body, np.uint64)).tobytes()
        header = _HEADER.pack(self.precision, self.exact, self.seed, self.count, self.skipped)
        return seal(_TAG, _VERSION, header + body)

    @staticmethod
    def from_bytes(data: bytes) -> Distinct:
        _, payload = unseal(data, _TAG, _VERSION, "Distinct sketch")
        try:
            return _load(payload)
        except (ValueError, struct.error) as error:
            raise InputError(f"the stored Distinct sketch is damaged: {error}") from None


@lru_cache(maxsize=16)
def deviations(confidence: float) -> float:
    """How many standard deviations either side of a normal mean hold this share."""
    from statistics import NormalDist

    return NormalDist().inv_cdf((1 + proper_fraction("confidence", confidence)) / 2)


def _load(payload: bytes) -> Distinct:
    precision, exact, seed, *counts = _HEADER.unpack_from(payload)
    if not (
        MIN_PRECISION <= precision <= MAX_PRECISION and 0 <= min(counts) <= max(counts) < 2**62
    ):
        raise ValueError("its precision or counts are impossible")
    held = Distinct(precision, seed=seed)
    body, size = payload[_HEADER.size :], -1
    if exact:
        hashes = np.sort(np.frombuffer(body, np.uint64))
        hashes = np.delete(hashes, np.flatnonzero(hashes[1:] == hashes[:-1]))
        body, size = hashes.tobytes(), len(hashes)
    elif len(body) != 1 << precision:
        raise ValueError("its registers are impossible")
    held._store = _storage.load(_storage.HEADER.pack(counts[0], size) + body, precision, seed)
    held.skipped = counts[1]
    return held
