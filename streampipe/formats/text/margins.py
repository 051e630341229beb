"""Rows of a table that are no records: units under the header, and totals at the end."""

import re

from streampipe.formats.text.layout import is_number

_TOTAL = re.compile(
    rb'(?i)[",;|\t ]*(grand )?(totals?|sum|summe|gesamt|totaal|totale|somme|suma):?"?[,;|\t]'
)
_UNIT = re.compile(
    r"(?i)[(\[].{1,20}[)\]]|[-%\u2030#$\u20ac\xa3\xa5]|\xb0[cf]?|(?:(?:[numk\xb5\u03bc]|milli|micro|nano)?"
    r"(?:s|secs?|seconds?)|min(?:ute)?s?|h|hours?|days?|[kmgt]?i?(?:b|bits?|bytes?|bps|pps|hz)"
    r"|packets|pkts|req(?:uest)?s?|count|percent|dbm?|[kmc]?[mgwva]|kwh|usd|eur|gbp)(?:/\w{1,7})?"
)
_NUMBER = re.compile(r"[-+]?\d[\d.,' \xa0]*(e[-+]?\d+)?", re.IGNORECASE)


def is_total(line: memoryview) -> bool:
    return bool(_TOTAL.match(line))


def is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` has no number, and a unit or nothing over each column of numbers `below`."""
    over_numbers = [
        cell
        for place, cell in enumerate(row)
        if 2 * sum(bool(_NUMBER.fullmatch(each[place])) for each in below if place < len(each))
        > len(below)
    ]
    if any(map(is_number, row)) or not all(map(_UNIT.fullmatch, filter(None, over_numbers))):
        return False
    # A dash alone may be a record's missing value.
    return any(cell not in ("", "-") for cell in over_numbers) or (
        "-" in over_numbers and set(row) <= {"", "-"}
    )
