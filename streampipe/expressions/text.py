"""Work on text, done once for each entry of a column's dictionary and not for each row.

Patterns run in RE2, by way of pyarrow. It never backtracks, so a search takes linear time.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import Array, Mask, either
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.errors import InputError

MAX_PATTERN = 4096
# Each replacement is a new search, so only a bound on the text keeps the whole linear.
MAX_REPLACED_BYTES = 8192
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"
_SEPARATOR = r"\s*[,:;]\s*|\s+"


def each_entry(text: Column, compute: Callable[[str], object], kind: Kind) -> Column:
    coded = _coded(text)
    results = list(map(compute, coded.dictionary.strings()))
    if kind is Kind.TEXT:
        return TextColumn(coded.codes, Dictionary.of(map(str, results)), coded.missing)
    return Column(kind, np.array(results, kind.dtype).take(coded.codes), coded.missing)


def before_query(text: Column) -> Column:
    """Each entry becomes two, its path and the rest, so no bytes are copied."""
    coded = _coded(text)
    data, offsets = coded.dictionary.data, coded.dictionary.offsets
    marks = np.append(np.flatnonzero((data == ord("?")) | (data == ord("#"))), len(data))
    halves = np.repeat(offsets, 2)[:-1]
    halves[1::2] = np.minimum(marks[marks.searchsorted(offsets[:-1])], offsets[1:])
    return TextColumn(coded.codes * 2, Dictionary(data, halves), coded.missing)


def search(text: Column, pattern: str) -> Column:
    coded = _coded(text)
    return Column(Kind.BOOLEAN, _found(_entries(coded), pattern).take(coded.codes), coded.missing)


def first_group(text: Column, pattern: str) -> Column:
    coded, whole = _coded(text), f"(?:{pattern})" if _has_group(pattern) else f"({pattern})"
    entries = _entries(coded)
    groups = _replaced(entries, rf"\A(?s:.*?){whole}(?s:.*)\z", r"\1")
    return _text_column(coded, groups, ~_found(entries, pattern))


def substitute(text: Column, pattern: str, replacement: str) -> Column:
    import pyarrow.compute as pc

    coded = _coded(text)
    entries, too_long = _entries(coded), np.diff(coded.dictionary.offsets) > MAX_REPLACED_BYTES
    if too_long.any():
        entries = pc.if_else(too_long, "", entries)
    _has_group(pattern)
    return _text_column(coded, _replaced(entries, pattern, replacement), too_long)


def add_up(text: Column, is_list: bool) -> Column:
    """Missing where a part is neither a number nor "-", or where no part is a number."""
    import pyarrow.compute as pc

    coded = _coded(text)
    parts, count = pc.utf8_trim_whitespace(_entries(coded)), len(coded.dictionary)
    owners = np.arange(count)
    if is_list:
        lists = pc.split_pattern_regex(parts, _SEPARATOR)
        parts, owners = lists.flatten(), _as_numpy(pc.list_parent_indices(lists))
    is_number = _found(parts, _NUMBER)
    numbers = _as_numpy(pc.utf8_ltrim(parts.filter(is_number), "+").cast("float64"))
    totals = np.bincount(owners[is_number], numbers, count).astype(np.float64)
    invalid = np.bincount(owners[is_number], minlength=count) == 0
    invalid[owners[~is_number & ~_found(parts, "^-?$")]] = True
    return Column(
        Kind.FLOAT, totals.take(coded.codes), either(coded.missing, invalid.take(coded.codes))
    )


def _coded(text: Column) -> TextColumn:
    return TextColumn.encode(text).trimmed()


def _entries(coded: TextColumn) -> Any:
    import pyarrow as pa

    entries = coded.dictionary
    buffers = [None, pa.py_buffer(entries.offsets), pa.py_buffer(entries.data)]
    return pa.Array.from_buffers(pa.large_string(), len(entries), buffers)


def _as_numpy(array: Any) -> Array:
    """`to_numpy` would import pandas."""
    return np.from_dlpack(array) if len(array) else np.empty(0, np.int64)


def _found(entries: Any, pattern: str) -> Mask:
    import pyarrow.compute as pc

    _has_group(pattern)
    return _as_numpy(pc.match_substring_regex(entries, pattern).cast("uint8")).astype(np.bool_)


def _replaced(entries: Any, pattern: str, replacement: str) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        return pc.replace_substring_regex(entries, pattern, replacement)
    except pa.ArrowInvalid as error:
        raise InputError(f'cannot replace "{pattern:.80}": {error}') from None


@lru_cache(maxsize=256)
def _has_group(pattern: str) -> bool:
    """Raises `InputError` for a pattern that RE2 does not take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if len(pattern) > MAX_PATTERN:
        raise InputError(f"a pattern can have at most {MAX_PATTERN:,} characters")
    sample = _entries(_coded(Column.of(["-"])))
    try:
        pc.match_substring_regex(sample, pattern)
    except (pa.ArrowInvalid, UnicodeError) as error:
        problem = str(error).removeprefix("Invalid regular expression: ")
        raise InputError(
            f'"{pattern:.80}" is not a pattern: {problem}. '
            "The syntax is RE2's, which has no look-ahead and no back-references."
        ) from None
    try:
        pc.replace_substring_regex(sample, pattern, r"\1")
    except pa.ArrowInvalid:
        return False
    return True


def _text_column(coded: TextColumn, entries: Any, invalid: Mask) -> Column:
    _, offsets, data = entries.buffers()
    try:
        dictionary = Dictionary.checked(
            np.frombuffer(data or b"", np.uint8)[: np.frombuffer(offsets, np.int64)[len(entries)]],
            np.frombuffer(offsets, np.int64)[: len(entries) + 1],
        )
    except ValueError:
        raise InputError("the pattern cuts a character in two") from None
    return TextColumn(coded.codes, dictionary, either(coded.missing, invalid.take(coded.codes)))
