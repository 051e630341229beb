"""A lookup table from a CSV file, whose first column holds keys or networks."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import is_ipv4, parse_addresses
from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.errors import InputError
from streampipe.expressions.text import each_entry
from streampipe.formats.text import layout
from streampipe.formats.text.encoding import choose_encoding
from streampipe.operators.lookups.networks import NO_MATCH, Networks, NetworkTable

MAX_BYTES, _PIECE = 1 << 30, 1 << 20
MAX_COLUMNS = 256
# Only plain spellings are numbers, so that a code such as 007 stays as it is.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")


class CsvTable:
    is_open = False
    """Whether it may have columns that are not known yet."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self._path = path
        header, self._lines, self._cells = _read(path, encoding)
        keys, *others = self._cells
        self.rows = Batch(dict(zip(header[1:], map(_column, others), strict=True)), len(keys))
        self._networks = self._as_networks(keys)
        self._by_key: dict[str, int] = {}
        for row, key in enumerate(keys) if self._networks is None else ():
            self._check_alike(self._by_key.setdefault(key, row), row)
        self._lines, self._cells = [], []
        numbered = sorted((int(k), row) for k, row in self._by_key.items() if _INTEGER.fullmatch(k))
        self._numbers, self._number_rows = np.array(numbered, np.int64).reshape(-1, 2).T

    def accepts(self, kind: Kind) -> bool:
        if not len(self.rows):
            return True
        return kind is Kind.TEXT or kind is (Kind.ADDRESS if self._networks else Kind.INTEGER)

    def match(self, column: Column) -> Array:
        """For each value, its row of `rows`, or `NO_MATCH`."""
        if self._networks:
            return self._networks.match(column)
        if column.kind is Kind.TEXT:
            found = each_entry(column, lambda key: self._by_key.get(key, NO_MATCH), Kind.INTEGER)
            return np.where(column.is_missing(), NO_MATCH, found.values)
        if not len(self._numbers):
            return np.full(len(column), NO_MATCH)
        places = self._numbers.searchsorted(column.values).clip(max=len(self._numbers) - 1)
        known = (self._numbers[places] == column.values) & ~column.is_missing()
        return np.where(known, self._number_rows[places], NO_MATCH)

    def _as_networks(self, keys: list[str]) -> NetworkTable | None:
        parts = [key.partition("/") for key in keys]
        addresses, invalid = parse_addresses([part[0] for part in parts])
        has_network = any(parts[row][2].isdigit() for row in np.flatnonzero(~invalid))
        if not keys or (2 * np.count_nonzero(invalid) > len(keys) and not has_network):
            if keys and _is_range(keys[0]):
                raise InputError(
                    f"{self._path}:{self._lines[0]}: {keys[0]!r:.100} is a range. "
                    "Write it as networks, such as 192.0.2.0/24."
                )
            return None
        ipv4, words = is_ipv4(addresses), addresses.view(">u8").reshape(-1, 2).astype(np.uint64)
        longest = np.where(ipv4, 32, 128)
        lengths = np.array([_length(slash, bits) for _, slash, bits in parts], np.int64)
        lengths = np.where(lengths == -1, longest, lengths)
        for row in np.flatnonzero(invalid | (lengths > longest))[:1]:
            raise InputError(
                f"{self._path}:{self._lines[row]}: {keys[row]!r:.60} is not an address or a "
                "network such as 192.0.2.0/24, as other keys are"
            )
        high, low = np.where(ipv4, words[:, 1] << 32, words[:, 0]), np.where(ipv4, 0, words[:, 1])
        families = {}
        for family in (True, False):
            rows = np.flatnonzero(ipv4 == family)
            found = Networks(high[rows], low[rows], lengths[rows], rows).ordered()
            repeats = np.flatnonzero(np.all([each[1:] == each[:-1] for each in found[:3]], axis=0))
            for at in repeats:
                self._check_alike(found.rows[at], found.rows[at + 1])
            families[family] = Networks(*(np.delete(each, repeats) for each in found))
        return NetworkTable(families.__getitem__)

    def _check_alike(self, first: int, second: int) -> None:
        if first != second and any(cells[first] != cells[second] for cells in self._cells[1:]):
            raise InputError(
                f"{self._path}:{self._lines[second]}: the key {self._cells[0][second]!r:.60} is on "
                f"line {self._lines[first]} too, with other values"
            )


def _read(path: str, encoding: str | None) -> tuple[list[str], list[int], list[list[str]]]:
    """The header, each row's line, and the cells of each column."""
    with open(path, "rb") as file:
        # In pieces, since one read would reserve all that it may return.
        data = b"".join(islice(iter(partial(file.read, _PIECE), b""), MAX_BYTES // _PIECE + 1))
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes")
    try:
        text = data.decode(choose_encoding(data[:4], encoding)).lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path}: {error}. Set encoding, as in cp1252.") from None
    sample = layout.sample_lines(memoryview(text[: layout.SAMPLE_BYTES + 1].encode()))
    delimiter = layout.guess_delimiter(sample) or ","
    first_rows = [layout.cells_of(line, delimiter) for line in sample]
    at = layout.find_header(first_rows)
    header = [] if at is None else layout.column_names(first_rows[at])
    if at is None or not 2 <= len(header) <= MAX_COLUMNS:
        raise InputError(f"{path} needs a header, a column of keys, and 1 to 255 more columns")
    if not parse_addresses([header[0].partition("/")[0]])[1][0]:
        raise InputError(f"{path} needs a header that names its columns, as in: network,site")
    lines, columns = [], [list[str]() for _ in header]
    for line, cells in _rows_after(path, text, delimiter, first_rows[at]):
        if any(cells[len(header) :]) or not cells[0]:
            problem = f"more cells than the header's {len(header)}" if cells[0] else "no key"
            raise InputError(f"{path}:{line}: this row has {problem}")
        lines.append(line)
        for column, cell in zip(columns, cells + [""] * len(header), strict=False):
            column.append(cell)
    return header, lines, columns


def _rows_after(
    path: str, text: str, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    begun = False
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if cells[: len(header)] == header:
                begun = True
            elif begun and any(cells) and not cells[0].startswith("#"):
                if "\n" in row[-1] and text.count('"') % 2:
                    raise csv.Error("a quote is never closed")
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}") from None
    if not begun:
        raise InputError(f"{path}: its header could not be told from its rows")


def _is_range(key: str) -> bool:
    ends = [end.strip() for end in key.split("-")]
    return len(ends) == 2 and not parse_addresses(ends)[1].any()


def _length(slash: str, bits: str) -> int:
    """-1 for a lone address, and too long a length for what is none."""
    if not slash:
        return -1
    return int(bits) if bits.isascii() and bits.isdigit() and len(bits) < 4 else 999


def _column(cells: list[str]) -> Column:
    text = TextColumn.encode(Column(Kind.TEXT, np.array(cells, object)))
    entries = [entry for entry in text.dictionary.strings() if entry]
    missing = each_entry(text, lambda cell: not cell, Kind.BOOLEAN).values
    for pattern, kind, convert in ((_INTEGER, Kind.INTEGER, int), (_FRACTION, Kind.FLOAT, float)):
        if entries and all(map(pattern.fullmatch, entries)):
            return Column(kind, np.array([convert(cell or 0) for cell in cells]), missing)
    return TextColumn(text.codes, text.dictionary, missing)
