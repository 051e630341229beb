"""What the dashboard keeps of each input, in the form that its page draws."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from math import isfinite
from typing import Any

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.output.display import bounded_text, bucket_text, cell_lines, label_text
from streampipe.output.figures import Figure, figures, is_bucket, result_columns
from streampipe.sinks.views.windows import Window, WindowAssembler
from streampipe.sketches.ranks.convention import percentile_name

# As much as a person can take in.
_LINES, _CHARTS, _TABLE_ROWS, _TABLE_COLUMNS, _CELL_LINES = 6, 24, 12, 24, 3
_TOP_ENTRIES = 10

Card = dict[str, Any]


class ResultFeed:
    """A point on each chart for the last `history` windows, and the newest one in full."""

    def __init__(self, schema: Schema, history: int) -> None:
        self.version = 0
        self._keys = schema.keys
        self._columns = list(result_columns(schema))
        self._points: deque[dict[str, Any]] = deque(maxlen=history)
        self._latest: Window | None = None
        assembler = WindowAssembler(schema, _TABLE_ROWS, self._keep)
        self.add, self.settle = assembler.add, assembler.settle

    def since(self, version: int) -> dict[str, Any]:
        assert self._latest is not None
        window = self._latest
        first = window.rows.take(slice(1)).to_dicts()[0]
        return {
            "points": list(self._points)[version - self.version :],
            "window": [first.get("window_start"), first.get("window_end")],
            "partial": window.partial,
            "cards": list(self._cards(window, first)),
        }

    def latest_rows(self) -> list[dict[str, Any]]:
        """Those of the newest window's table, in its order."""
        return self._latest.rows.to_dicts() if self._latest else []

    def _keep(self, window: Window) -> None:
        charts: dict[str, dict[str, list[Any]]] = {}
        for row in window.rows.take(slice(_LINES)).to_dicts():
            for column in self._columns:
                for part, figure in _line_figures(row.get(column)):
                    chart, line = label_text(" ".join((column, *figure.path))), part
                    if self._keys:
                        chart, line = f"{chart} {part}".rstrip(), self._key_text(row)
                    if chart in charts or len(charts) < _CHARTS:
                        numbers = figure.value, figure.lower, figure.upper
                        point = [None if each is None else float(each) for each in numbers]
                        charts.setdefault(chart, {})[line] = [*point, _text(figure)]
        self._latest = window
        self.version += 1
        time = window.time("window_end") or window.time("ts")
        in_order = [(chart, list(lines.items())) for chart, lines in charts.items()]
        start = None if "window_index" in window.rows else window.time("window_start")
        self._points.append(
            {"start": start, "time": time, "number": self.version, "charts": in_order}
        )

    def _key_text(self, row: dict[str, Any]) -> str:
        if row.get("overflow"):
            return "(overflow)"
        return " ".join(label_text(row.get(key)) or "-" for key in self._keys)

    def _cards(self, window: Window, first: dict[str, Any]) -> Iterator[Card]:
        of_key = f"for {self._key_text(first)}" if self._keys else ""
        for column in self._columns:
            result, title = first.get(column), label_text(column)
            if top := _top_entries(result):
                yield {"title": title, "note": of_key, "top": top}
            elif bars := _bars(result):
                yield {"title": title, "note": of_key, "bars": bars}
            elif not self._keys and result is not None and not _line_figures(result):
                yield {"title": title, "lines": _cell(window.rows[column].kind, result)}
        if self._keys:
            rows = window.rows.select([*self._keys, *self._columns])
            table = _table(rows, keys=self._keys)
            if first.get("overflow"):
                table["rows"][0][0] = ["(overflow)"]
            note = f"{len(rows):,} heaviest of {window.total_rows:,}"
            title = label_text(f"by {', '.join(self._keys)}")
            yield {"title": title, "note": note * (window.total_rows > len(rows)), "table": table}


class RecordFeed:
    """The last few records of an input that has no windows, such as alerts."""

    def __init__(self) -> None:
        self.version = 0
        self._tails: deque[Batch] = deque(maxlen=_TABLE_ROWS)

    def add(self, batch: Batch) -> None:
        self.version += len(batch)
        if len(batch) >= _TABLE_ROWS:
            self._tails.clear()
        # A copy, because a slice would keep the whole batch alive.
        self._tails.appendleft(batch.take(np.arange(len(batch))[::-1][:_TABLE_ROWS]))

    def settle(self, now: bool = False) -> None:
        """Records are whole as they come."""

    def since(self, version: int) -> dict[str, Any]:
        note = f"newest first, of {self.version:,}"
        return {"cards": [{"title": "records", "note": note, "table": _table(*self._tails)}]}


def _table(*batches: Batch, keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """A log's fields can change kind from one batch to the next, so they are not joined."""
    names = list(dict.fromkeys(name for each in batches for name in each.columns))[:_TABLE_COLUMNS]
    rows = (
        [
            [label_text(record.get(name)) or "-"]
            if name in keys or "port" in name
            else _cell(batch.get(name).kind, record.get(name))
            for name in names
        ]
        for batch in batches
        for record in batch.select(names).to_dicts()
    )
    return {"header": list(map(label_text, names)), "rows": list(islice(rows, _TABLE_ROWS))}


def _cell(kind: Kind, value: Any) -> list[str]:
    lines = cell_lines(kind, value)
    shown = lines if len(lines) <= _CELL_LINES + 1 else [*lines[:_CELL_LINES], "…"]
    return [label_text(line) for line in shown]


def _text(figure: Figure) -> str:
    return bounded_text(figure._asdict())


def _entries(result: Any, named_by: str) -> list[tuple[Any, Figure]]:
    """The entries of a list of quantiles ("q") or of a top list ("key"), each with its name."""
    found = figures(result) if isinstance(result, list) else ()
    return [(each.entry[1], each) for each in found if each.entry and each.entry[0] == named_by]


def _line_figures(result: Any) -> list[tuple[str, Figure]]:
    """The figures of a result that make sense as lines over time, each with its line's name."""
    if not isinstance(result, list):
        return [("", figure) for figure in figures(result) if figure.entry is None]
    quantiles = _entries(result[:1], "q") and _entries(result, "q")
    if len(quantiles) > _LINES:
        last = len(quantiles) - 1
        quantiles = [quantiles[round(last * share)] for share in (0, 0.25, 0.5, 0.75, 1)]
    return [(percentile_name(float(q)), figure) for q, figure in quantiles]


def _top_entries(result: Any) -> list[list[Any]]:
    """Each key, its weight as text, and its bounds as shares of the longest bar."""
    entries = _entries(result, "key")[:_TOP_ENTRIES]
    longest = max((each.upper or each.value for _, each in entries), default=0) or 1
    return [
        [
            label_text(key),
            _text(each),
            *((each.value if end is None else end) / longest for end in (each.lower, each.upper)),
        ]
        for key, each in entries
    ]


def _bars(result: Any) -> list[list[Any]]:
    """A histogram's buckets, each as its start, its end, its count and a description."""
    return [
        [
            *(float(bucket[part]) for part in ("start", "end", "count")),
            ": ".join(bucket_text(bucket)),
        ]
        for bucket in (result if isinstance(result, list) else ())
        if is_bucket(bucket) and isfinite(bucket["end"] - bucket["start"])
    ]
