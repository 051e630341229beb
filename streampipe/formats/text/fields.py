"""From cells to a column of one kind. A value of another kind is refused, never converted."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, object_array
from streampipe.formats.text._cells import Cells

GOOD, MISSING, WRONG, ZONELESS = range(4)
"""What became of a cell, as in _cells.pxd."""

DECLARED = {
    "integer": Kind.INTEGER,
    "number": Kind.FLOAT,
    "boolean": Kind.BOOLEAN,
    "text": Kind.TEXT,
    "time": Kind.TIME,
    "address": Kind.ADDRESS,
}
# In a table, a column that only passes through is text unless this share of it agrees on a kind.
_AGREEMENT = 0.9
_MARKED = re.compile(r"-?(\d{1,3}([,.'\u2019\s]\d{3}){1,6}([.,]\d{1,20})?|\d{1,20}[.,]\d{1,20})")
_SAMPLED = 200


@dataclass(frozen=True)
class Notation:
    """How a format writes its values."""

    typed: bool = False
    """Whether text is marked as such, as JSON's quotes do."""
    point: str = "."
    grouping: str = ""
    placeholders: tuple[bytes, ...] = ()
    empty: str = ""
    """What stands for empty text, or an empty list."""
    list_separator: str = ""
    """What parts a list's items, where lists are not JSON."""

    def interpret(self, cells: Cells) -> None:
        cells.interpret(ord(self.point), ord(self.grouping or "\0"), self.placeholders)


class Tags(NamedTuple):
    integers: int
    floats: int
    huge: int
    padded: int
    booleans: int
    texts: int
    nested: int


def infer_kind(cells: Cells, known: Kind | None, notation: Notation, named: bool) -> Kind:
    """What most of a new field's values are. After that, only integers can widen to numbers."""
    if known not in (None, Kind.INTEGER):
        return known
    tags = Tags(*cells.counts())
    number = Kind.FLOAT if tags.floats else Kind.INTEGER
    if known:
        return number
    votes = {
        number: tags.integers + tags.floats + tags.huge,
        Kind.BOOLEAN: tags.booleans,
        Kind.TEXT: tags.texts,
        Kind.NESTED: tags.nested,
    }
    if not any(tags):
        return Kind.UNKNOWN
    leader = max(votes, key=votes.__getitem__)
    if notation.typed:
        return leader
    identifiers = tags.padded or (tags.huge and not tags.floats)
    return (
        Kind.TEXT
        if identifiers or (not named and votes[leader] < _AGREEMENT * sum(tags))
        else leader
    )


def numeric_kind(cells: Cells) -> Kind | None:
    """For a new field that a metric reads. What is no number is refused, however common it is."""
    tags = Tags(*cells.counts())
    if tags.booleans * 2 > sum(tags):
        return Kind.BOOLEAN
    return Kind.INTEGER if any(tags) else None


def convert(cells: Cells, kind: Kind, notation: Notation, declared: bool) -> tuple[Array, Array]:
    """The values, and the outcome of each. Times are read by `Timing`."""
    outcomes = np.empty(cells.rows, np.uint8)
    if kind in (Kind.TEXT, Kind.ADDRESS, Kind.NESTED):
        texts = cells.texts(outcomes, kind is Kind.NESTED, declared or not notation.typed)
        if kind is Kind.ADDRESS:
            addresses, invalid = parse_addresses(texts)
            outcomes[invalid & (outcomes == GOOD)] = WRONG
            return addresses, outcomes
        if notation.empty:
            texts = ["" if text == notation.empty else text for text in texts]
        if kind is Kind.NESTED:
            return object_array(_nested(texts, outcomes, notation.list_separator)), outcomes
        return object_array(texts), outcomes
    values = np.empty(cells.rows, kind.dtype)
    if kind is Kind.INTEGER:
        cells.integers(values, outcomes)
    elif kind is Kind.FLOAT:
        cells.floats(values, outcomes, declared)
    else:
        cells.booleans(values.view(np.uint8), outcomes, declared)
    return values, outcomes


def column_of(kind: Kind, values: Array, outcomes: Array) -> tuple[Column, Array | None]:
    """The column, in which a refused value is missing, and the rows of those if there are any."""
    if not np.count_nonzero(outcomes):
        return Column(kind, values), None
    wrong = np.flatnonzero(outcomes == WRONG)
    return Column(kind, values, outcomes != GOOD), wrong if len(wrong) else None


def has_marks(spelling: str) -> bool:
    """Whether it would be a number under some country's marks. An IPv4 address would not."""
    return bool(_MARKED.fullmatch(spelling)) and spelling.count(".") != 3


def marks_advice(spelling: str) -> str:
    """The option that would make a number of a spelling that `has_marks`."""
    marks = ["'" if m == "\u2019" else m.strip() or " " for m in re.findall(r"[^-\d]", spelling)]
    if marks == [","]:
        grouped = len(spelling.partition(",")[2]) == 3
        given = 'thousands: ","} or decimal: ","' if grouped else 'decimal: ","}'
    else:
        given = 'decimal: "."}' if marks == ["."] else f'thousands: "{marks[0]}"}}'
    return f"Say what its marks mean, as in format: {{type: csv, {given}"


def sample(cells: Cells) -> list[str]:
    """The spellings of the first values."""
    return list(filter(None, map(cells.spelling, range(min(cells.rows, _SAMPLED)))))


def are_addresses(cells: Cells) -> bool:
    _, invalid = parse_addresses(sample(cells))
    return 2 * int(invalid.sum()) < len(invalid)


def refusal(name: str, kind: Kind, spelling: str, notation: Notation) -> str:
    """Why a value was refused, and what to do about it."""
    if any("\ud800" <= character <= "\udfff" for character in spelling[:4096]):
        return f'"{name}" is not valid text. If it is not UTF-8, set encoding, such as cp1252'
    problem = f'"{name}" holds {kind.value}, and {spelling!r:.60} is not one of them'
    if kind in (Kind.INTEGER, Kind.FLOAT) and not notation.typed and has_marks(spelling):
        return f"{problem}. {marks_advice(spelling)}"
    if kind in (Kind.INTEGER, Kind.FLOAT) and len(spelling) > 15 and spelling[1:].isdigit():
        problem = f'"{name}" is {spelling:.60}, too many digits to keep as a number'
    return f"{problem}. The option types says how to read a field"


def _nested(texts: list[str | None], outcomes: Array, separator: str) -> list[Any]:
    if separator:
        return [text.split(separator) if text else [] for text in texts]
    import orjson

    values: list[Any] = [None] * len(texts)
    for row, text in enumerate(texts):
        try:
            values[row] = text and orjson.loads(text)
        except orjson.JSONDecodeError:
            outcomes[row] = WRONG
    return values
