"""Works out how a table was saved: its delimiter, its header and its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress

SAMPLE_BYTES, SAMPLE_LINES = 1 << 16, 100
MAX_COLUMNS = 4096
_SPACED_SAMPLE_BYTES = 1 << 13

_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # Excel's
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_DECIMAL = re.compile(
    rb'(?<![^;\r\n" \xa0\xaf\x99\x27])[-+]?(\d{1,20})([.,])(\d{1,30})(?![^;\r\n" ])'
)
_GROUPED = {
    ".": (",", re.compile(rb'"-?\d{1,3}(?:,\d{3})+\.\d+"')),
    ",": (".", re.compile(rb"(?<![\d.])\d{1,3}(?:\.\d{3})+,\d+(?![\d.,])")),
}
_BOTH_MARKS = re.compile(r"-?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)([.,])\d+")
_POINTED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_SPACED = re.compile(
    r"(?<![^,;|\t\r\n\"])-?\d{1,3}(?:([ \xa0\u202f'\u2019])\d{3})+([.,])\d+(?![^,;|\t\r\n\"])"
)


def text_of(data: bytes | memoryview) -> str:
    return str(data, "utf-8", "surrogateescape").lstrip("\ufeff")


def sample_lines(data: memoryview) -> list[str]:
    """The first few lines that are not blank, without one that the sample cuts."""
    lines = re.split(r"\r\n?|\n", text_of(data[:SAMPLE_BYTES]))
    whole = lines[:-1] if len(data) > SAMPLE_BYTES and len(lines) > 1 else lines
    return [line for line in whole if line.strip(" \t\0")][:SAMPLE_LINES]


def cells_of(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error, StopIteration):
        return [
            c.strip()
            for c in next(
                csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ")
            )
        ]
    return [cell.strip() for cell in line.split(delimiter)]


def guess_delimiter(lines: list[str]) -> str | None:
    """The one that cuts the most lines into the same number of cells, if any cuts them at all."""
    if lines and (declared := _DECLARATION.fullmatch(lines[0])) and declared[1].isascii():
        return declared[1]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def agreement(delimiter: str) -> tuple[int, int]:
        width, count = _commonest(len(cells_of(line, delimiter)) for line in lines)
        return (count, width) if width > 1 else (0, 0)

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best)[0] else None


def usual_width(lines: list[str], delimiter: str) -> int:
    return _commonest(line.count(delimiter) + 1 for line in lines)[0]


def is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas under a lone name are decimal marks, and the name is not a title."""
    if len(lines) < 2 or any(delimiter in lines[0] for delimiter in _DELIMITERS):
        return False
    values = [line.strip() for line in lines[1:]]
    uneven = any("," not in value for value in values)
    return decimal == "," or (uneven and all(map(is_number, values)))


def as_named(header: list[str], names: Collection[str]) -> list[str]:
    """The header, with each name that differs only in case from one of `names` spelled as that."""
    lacking = Counter(name.casefold() for name in names if name not in header)
    alike = Counter(name.casefold() for name in header)
    spelled = {name.casefold(): name for name in names}
    return [
        spelled[folded]
        if name not in names and lacking[folded := name.casefold()] == alike[folded] == 1
        else name
        for name in header
    ]


def find_header(rows: list[list[str]]) -> int | None:
    """The first row that is as full as those of the table. Titles and comments have gaps."""
    table = [i for i, row in enumerate(rows) if any(row) and not _is_remark(row)]
    if not table:
        return None
    width, _ = _commonest(len(rows[i]) for i in table)
    fullest = max(_filled(rows[i]) for i in table if len(rows[i]) == width)
    # The first name is empty where a program wrote its row numbers.
    found = next(i for i in table if _filled(rows[i]) + (not rows[i][0] and width > 1) >= fullest)
    above = rows[found - 1] if found else []
    if any(map(is_number, rows[found])) and _filled(above) > 1 and not any(map(is_number, above)):
        return found - 1
    return found


def column_names(header: list[str]) -> list[str]:
    """A name for every column, and no name twice."""
    while len(header) > 1 and not header[-1]:
        header = header[:-1]
    names: dict[str, None] = {}
    for place, given in enumerate(header, 1):
        name = given or f"column_{place}"
        while name in names:
            name = f"{name}_{place}"
        names[name] = None
    return list(names)


def guess_decimal_mark(data: memoryview) -> tuple[str | None, str | None]:
    """For a table with semicolons: the mark, if its numbers show it, or else one in doubt."""
    if guess_thousands(data, ","):
        return ",", None
    marks: Counter[str] = Counter()
    doubtful = None
    for found in _DECIMAL.finditer(data):
        whole, mark, decimals = found.groups()
        if mark == b"." and len(decimals) == 3 and len(whole) <= 3 and not whole.startswith(b"0"):
            doubtful = doubtful or found[0].decode()
        else:
            marks[mark.decode()] += 1
            if marks.total() == 1000:
                break
    return (marks.most_common(1)[0][0], None) if marks else (None, doubtful)


def guess_thousands(data: memoryview, decimal: str) -> str | None:
    """The mark between groups of digits, if a number such as "1,869.1" leaves no doubt."""
    mark, pattern = _GROUPED[decimal]
    if pattern.search(data):
        return mark
    # This search is slow, so it gets only a sample.
    found = (
        each
        for each in _SPACED.finditer(text_of(data[:_SPACED_SAMPLE_BYTES]))
        if each[2] == decimal
    )
    return next((" " if each[1].isspace() else "'" for each in found), None)


def marks_between_tabs(columns: list[list[str]]) -> tuple[str, str] | None:
    """The marks of thousands and decimals, if a cell has both. A lone comma may part a list."""
    cells = (cell for column in columns for cell in column)
    found = next(filter(None, map(_BOTH_MARKS.fullmatch, cells)), None)
    return found and (found[1], found[2])


def point_beside_commas(columns: list[list[str]]) -> str | None:
    """A number such as 1.234, if another column seems to have decimal commas."""
    commas = (sum("," in cell and is_number(cell) for cell in column) for column in columns)
    if not any(2 * count > len(column) for count, column in zip(commas, columns, strict=True)):
        return None
    return next((cell for column in columns for cell in column if _POINTED.fullmatch(cell)), None)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_declaration(line: str) -> bool:
    return bool(_DECLARATION.fullmatch(line))


def _is_remark(row: list[str]) -> bool:
    return (row[0].startswith("#") and row[0] != "#") or row[0].lower().startswith("sep=")


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _commonest(widths: Iterable[int]) -> tuple[int, int]:
    """The width, and how many have it. The greater wins a tie."""
    return max(Counter(widths).items(), key=lambda pair: pair[::-1], default=(0, 0))
