"""Any value that can be a key, as two 64-bit words, so that one compiled loop serves all kinds."""

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import address_words
from streampipe.batch.arrays import Array
from streampipe.batch.column import MixedText, TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.kinds import KEYS
from streampipe.errors import InputError
from streampipe.sketches.keys import _text

# The first word of a number. heavy_hitters/_answers.pyx reads these back.
_INTEGER, _FLOAT, _UNSIGNED = 1, 2, 3
# As an address this is in reserved multicast space, and no other kind can produce it.
MISSING_KEY = np.array([0x5BD1E9955BD1FFFF, 0xC2B2AE3D27D4EB4F], np.uint64)


def key_words(column: Column) -> Array:
    """An (n, 2) array in which equal values, such as 1 and 1.0, have equal rows.

    Numbers and addresses keep all their bits. Text is hashed. Missing and NaN share one key.
    """
    if column.kind is Kind.ADDRESS:
        words = address_words(column.values)
    elif isinstance(column, TextColumn):
        words = column.per_row(entry_words)
        if isinstance(column, MixedText):
            words = np.where(column.numbers.is_missing()[:, None], words, key_words(column.numbers))
    else:
        words = np.empty((len(column), 2), np.uint64)
        if column.kind is Kind.TEXT:
            _text.hash_texts(column.values.tolist(), words)
        elif column.kind is Kind.FLOAT:
            _fill_with_floats(words.view(np.int64), column.values)
        elif column.kind is Kind.INTEGER and column.values.dtype in (np.uint64, object):
            _fill_with_wide_integers(words, column.values)
        elif column.kind in KEYS or column.kind is Kind.UNKNOWN:
            words[:, 0] = _INTEGER
            words.view(np.int64)[:, 1] = column.values
        else:
            raise InputError(f"{column.kind.value} cannot be keys")
    unusable = column.unusable()
    return words if unusable is None else np.where(unusable[:, None], MISSING_KEY, words)


def entry_words(dictionary: Dictionary) -> Array:
    """`key_words` for each entry."""
    words = np.empty((len(dictionary), 2), np.uint64)
    _text.hash_entries(dictionary.data, dictionary.offsets, words)
    return words


class KeyKinds:
    """Refuses a column that changes between text and anything else, since "::1" is not ::1."""

    def __init__(self) -> None:
        self._seen: dict[str, Kind] = {}

    def words(self, name: str, column: Column) -> Array:
        self.check(name, column)
        return key_words(column)

    def check(self, name: str, column: Column) -> None:
        column = column.numbers if isinstance(column, MixedText) else column
        if column.kind is not Kind.UNKNOWN:
            first = self._seen.setdefault(name, column.kind)
            if first is not column.kind and Kind.TEXT in (first, column.kind):
                raise InputError(
                    f'"{name}" holds {first.value} in some records and {column.kind.value} in '
                    "others, so equal keys would count apart. Give the source its `types`."
                )


def _fill_with_wide_integers(words: Array, values: Array) -> None:
    """Only the keys that a caller gives a sketch can be 2^63 or more."""
    words[:, 0] = np.where(values >= 2**63, _UNSIGNED, _INTEGER)
    words[:, 1] = values % 2**64 if values.dtype == object else values


def _fill_with_floats(words: Array, values: Array) -> None:
    whole = (np.floor(values) == values) & (np.abs(values) < 2.0**63)
    words[:, 0] = np.where(whole, _INTEGER, _FLOAT)
    as_integers = np.where(whole, values, 0).astype(np.int64)
    words[:, 1] = np.where(whole, as_integers, np.ascontiguousarray(values).view(np.int64))
