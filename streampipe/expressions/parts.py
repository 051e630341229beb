"""The parts of a metric's result, by name: `size.p99`, `size.p99.lower`, `talkers.key`."""

import re
from typing import Any

from streampipe.batch import Column, Kind, Schema
from streampipe.errors import InputError
from streampipe.sketches.ranks.convention import percentile_name

_FIELDS = {
    Kind.QUANTILES: ("value", "lower", "upper", "rank_error"),
    Kind.ESTIMATE: ("value", "lower", "upper"),
    Kind.TOP: ("value", "lower", "upper", "key"),
}
HAVE_PARTS = frozenset({*_FIELDS, Kind.NESTED})
_PERCENTILE = re.compile(r"(p\d+(?:[._]\d+)?)(?:\.(.*))?")


def part_of(column: Column, name: str, path: str) -> Column:
    """The part at `path` in each row of the column `name`. Of a top list, the first entry's."""
    rows = column.to_list()
    if column.kind is Kind.NESTED:
        for key in path.split("."):
            rows = [row.get(key) if isinstance(row, dict) else None for row in rows]
        return Column.of(rows)
    if column.kind is Kind.QUANTILES:
        if not (named := _PERCENTILE.fullmatch(path)):
            raise InputError(f'"{name}" holds quantiles: write {name}.p99 or {name}.p99.lower')
        rows = [row and _percentile(row, name, named[1]) for row in rows]
        path = named[2] or "value"
    elif column.kind is Kind.TOP:
        rows = [row[0] if row else None for row in rows]
    if path not in _FIELDS[column.kind]:
        raise InputError(f'"{path}" is not one of the parts: {", ".join(_FIELDS[column.kind])}')
    if not rows and path != "key":
        return Column.absent(0, Kind.FLOAT)
    return Column.of([row[path] if row else None for row in rows])


def check_percentile(name: str, incoming: Schema) -> None:
    """Raise `InputError` if `name` asks a column of quantiles for one that it will not have."""
    for owner, qs in incoming.quantiles.items():
        is_part = name.startswith(f"{owner}.") and name not in incoming.kinds
        if is_part and (named := _PERCENTILE.fullmatch(name, len(owner) + 1)):
            _percentile([{"q": q} for q in qs], owner, named[1])


def _percentile(row: list[dict[str, Any]], name: str, wanted: str) -> dict[str, Any]:
    by_name = {percentile_name(entry["q"]): entry for entry in row}
    if (wanted := wanted.replace("_", ".")) not in by_name:
        raise InputError(f'"{name}" has no {wanted}, only {", ".join(by_name)}')
    return by_name[wanted]
