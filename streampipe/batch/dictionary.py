"""The texts that a column's codes stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from streampipe.batch._dictionary import DictionaryBuilder, spell_out, to_strings
from streampipe.batch.arrays import Array, object_array

T = TypeVar("T")


class Dictionary:
    """Entry i is the UTF-8 in `data[offsets[i]:offsets[i + 1]]`. Entries may repeat.

    `data` is uint8 and `offsets` is int64. Columns share a dictionary, so it never changes.
    """

    __slots__ = ("_cache", "data", "offsets")

    def __init__(self, data: Array, offsets: Array) -> None:
        self.data = data
        self.offsets = offsets
        self._cache: dict[Callable[[Dictionary], Any], Any] = {}

    @staticmethod
    def built(builder: DictionaryBuilder) -> Dictionary:
        data, offsets = builder.buffers()
        return Dictionary(np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int64))

    @staticmethod
    def of(texts: Iterable[str]) -> Dictionary:
        """Entry i is the i-th text: for a fixed list of labels."""
        encoded = [text.encode("utf-8", "surrogatepass") for text in texts]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return Dictionary(np.frombuffer(b"".join(encoded), np.uint8), offsets)

    @staticmethod
    def checked(data: Array, offsets: Array) -> Dictionary:
        """From arrays that were stored. Raises ValueError unless each entry is whole text."""
        if data.dtype != np.uint8 or offsets.dtype != np.int64 or {data.ndim, offsets.ndim} != {1}:
            raise ValueError("a dictionary's arrays have the wrong type")
        if not len(offsets) or offsets[0] != 0 or offsets[-1] != len(data):
            raise ValueError("a dictionary's offsets do not span its bytes")
        if (offsets[1:] < offsets[:-1]).any():
            raise ValueError("a dictionary's offsets are out of order")
        if data.max(initial=0) >= 0x80:
            data.tobytes().decode("utf-8", "surrogatepass")
            if (data[offsets[offsets < len(data)]] & 0xC0 == 0x80).any():
                raise ValueError("a dictionary's entry starts inside a character")
        return Dictionary(data, offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def cached(self, function: Callable[[Dictionary], T]) -> T:
        """`function(self)`, worked out once for all the columns that share this dictionary."""
        if function not in self._cache:
            self._cache[function] = function(self)
        result: T = self._cache[function]
        return result

    def strings(self) -> Array:
        """Each entry as a Python string."""
        return object_array(to_strings(self.data, self.offsets))

    def spelled_out(self, codes: Array) -> Dictionary:
        """A dictionary whose entry i is the text of `codes[i]`."""
        return Dictionary.built(spell_out(self.data, self.offsets, codes))


def encode(texts: Sequence[str | None]) -> tuple[Array, Dictionary]:
    """A code for each text, and a dictionary with no repeats. None counts as empty text."""
    builder, codes = DictionaryBuilder(), np.empty(len(texts), np.int32)
    builder.add_strings(texts, codes)
    return codes, Dictionary.built(builder)


def recode(parts: Sequence[tuple[Array, Dictionary]], distinct: bool) -> tuple[Array, Dictionary]:
    """The parts' codes end to end, over one dictionary of the entries in use, by first use."""
    builder, start = DictionaryBuilder(), 0
    joined = np.empty(sum(len(codes) for codes, _ in parts), np.int32)
    for codes, dictionary in parts:
        place = joined[start : start + len(codes)]
        builder.add_entries(dictionary.data, dictionary.offsets, codes, place, distinct)
        start += len(codes)
    return joined, Dictionary.built(builder)
