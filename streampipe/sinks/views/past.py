"""What the dashboard shows of a history file: charts for a range, its keys, and an explanation."""

import json
from collections.abc import Mapping
from typing import Any

from streampipe.batch.times import SECOND
from streampipe.component.durations import duration_text
from streampipe.errors import InputError
from streampipe.history import History, explain, wording
from streampipe.history.reader import View
from streampipe.history.regrouping import Regrouping
from streampipe.operators.windows.pane import window_columns
from streampipe.sinks.views.feeds import ResultFeed

_POINTS = 240
_FINDINGS = 10


def charts(path: str, query: Mapping[str, str]) -> dict[str, Any]:
    """The charts and lists are over all the keys that `where` keeps. A table has each key."""
    where = query.get("where") or None
    with History(path).opened(query.get("from") or None, query.get("to") or None) as view:
        whole, keyed = Regrouping(view.series, [], where), Regrouping(view.series, None, where)
        step = view.step_for(view.end - view.start, _POINTS)
        news = _feed(view, whole, None).since(0)
        news["points"] = _feed(view, whole, step).since(0)["points"]
        if keyed.by:
            feed = _feed(view, keyed, None)
            [table] = (card for card in feed.since(0)["cards"] if "table" in card)
            table["table"]["narrowing"] = [_narrowing(keyed.by, row) for row in feed.latest_rows()]
            news["cards"].append(table)
        return news | {"step": duration_text(step)}


def explanation(path: str, query: Mapping[str, str]) -> dict[str, Any]:
    findings = explain(History(path), query.get("from", ""), query.get("to", ""))[:_FINDINGS]
    rows = list(map(wording.cells, findings))
    return {
        "sentences": list(map(wording.sentence, findings[:1])) or [wording.NO_FINDING],
        "header": list(rows[0]) if rows else [],
        "rows": [[[cell] for cell in row.values()] for row in rows],
    }


def _feed(view: View, regrouping: Regrouping, step: int | None) -> ResultFeed:
    feed = ResultFeed(regrouping.schema, 2 * _POINTS)
    for found in view.stretches(view.start, view.end, step, regrouping):
        window, seconds = window_columns(found.start, found.end), (found.end - found.start) / SECOND
        for rows in regrouping.rows(found.pane, window, seconds, found.partial):
            feed.add(rows)
    feed.settle(now=True)
    if not feed.version:
        raise InputError("no key in this range meets the condition")
    return feed


def _narrowing(by: list[str], row: dict[str, Any]) -> str | None:
    """The condition that keeps only this row's key."""
    if row.get("overflow"):
        return None
    names = (name if name.isidentifier() else f"`{name}`" for name in by)
    return " and ".join(
        f"{quoted} == {_literal(row[name])}" for quoted, name in zip(names, by, strict=True)
    )


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return json.dumps(value)
