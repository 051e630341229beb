"""The numbers inside a metric's result, whatever its shape, for a chart or a time series."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from streampipe.batch import Kind, Schema

_WINDOW_COLUMNS = ("window_start", "window_end", "window_index", "overflow", "partial")
_DEEPEST = 4


class Figure(NamedTuple):
    """One number. `path` names the part of a nested result that holds it."""

    path: tuple[str, ...]
    entry: tuple[str, Any] | None
    """Which entry of a list it is: ("q", 0.99), ("key", "192.0.2.7") or ("index", 3)."""
    value: float
    lower: float | None = None
    upper: float | None = None


def holds_results(schema: Schema) -> bool:
    """Whether the rows are a window's results, and not single records or events."""
    return "window_end" in schema.kinds or "partial" in schema.kinds or bool(schema.keys)


def result_columns(schema: Schema) -> dict[str, Kind]:
    """The columns that say neither which window nor which key a row is for."""
    skipped = {*_WINDOW_COLUMNS, *schema.keys}
    return {name: kind for name, kind in schema.kinds.items() if name not in skipped}


def is_bucket(item: Any) -> bool:
    """Whether it is one entry of a histogram."""
    parts = ("start", "end", "count", "lower", "upper")
    return isinstance(item, dict) and all(_number(item.get(part)) is not None for part in parts)


def figures(result: Any, path: tuple[str, ...] = ()) -> Iterator[Figure]:
    """Parts that are not numbers give nothing.

    >>> [*figures([{"q": 0.5, "value": 7, "lower": 6, "upper": 9}])]
    [Figure(path=(), entry=('q', 0.5), value=7, lower=6, upper=9)]
    """
    if isinstance(result, list):
        for index, item in enumerate(result):
            yield from _within(item, path, _entry(item) or ("index", index))
    else:
        yield from _within(result, path, None)


def _entry(item: Any) -> tuple[str, Any] | None:
    if isinstance(item, dict) and _number(item.get("q")) is not None:
        return "q", item["q"]
    return ("key", item["key"]) if isinstance(item, dict) and "key" in item else None


def _within(item: Any, path: tuple[str, ...], entry: tuple[str, Any] | None) -> Iterator[Figure]:
    if _number(item) is not None:
        yield Figure(path, entry, item)
    elif is_bucket(item):
        yield Figure(path, entry, item["count"], item["lower"], item["upper"])
        yield from (Figure((*path, edge), entry, item[edge]) for edge in ("start", "end"))
    elif isinstance(item, dict) and "value" in item:
        if (value := _number(item["value"])) is not None:
            yield Figure(path, entry, value, _number(item.get("lower")), _number(item.get("upper")))
    elif isinstance(item, dict) and len(path) < _DEEPEST:
        for name, part in item.items():
            if entry is None:
                yield from figures(part, (*path, str(name)))
            elif name != entry[0]:
                yield from _within(part, (*path, str(name)), entry)


def _number(value: Any) -> float | None:
    return value if isinstance(value, int | float) and value == value else None
