"""Merges stored windows under fewer keys, for some keys only, or for other quantiles."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.component import Context
from streampipe.component.validation import validate
from streampipe.errors import ConfigError, suggest
from streampipe.expressions import Expression
from streampipe.history.database import Series
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.operators.windows.merged_window import MergedWindow
from streampipe.operators.windows.pane import Pane
from streampipe.window_state import WindowState

_MAX_KEYS = 1 << 26
# A sketch cannot be left out of a merge, so keys that are not wanted go to a group of their own.
_WANTED = "(wanted)"


class Regrouping:
    def __init__(self, series: Series, by: list[str] | None, where: str | None) -> None:
        stored: list[str] = series.definition["by"]
        self.by = stored if by is None else list(dict.fromkeys(by))
        self.metrics: dict[str, dict[str, Any]] = dict(series.definition["metrics"])
        self._where = None if where is None else Expression(where, "where")
        named = [use.column for use in self._where.uses() if use.required] if self._where else []
        for name in (name for name in [*self.by, *named] if name not in stored):
            raise ConfigError(f'"{name}" is not a key of the history. {suggest(name, stored)}')
        self._narrows = set(self.by) != set(stored)
        self.change({})

    def ask_for_quantiles(self, qs: list[float]) -> None:
        names = [name for name, metric in self.metrics.items() if metric["type"] == "quantiles"]
        if not names:
            raise ConfigError("the history has no metric of the type quantiles")
        self.change({name: {"q": qs} for name in names})

    def change(self, options: Mapping[str, Mapping[str, Any]]) -> None:
        """Only options that decide what a metric reports may differ from the stored ones."""
        self.metrics = {name: {**m, **options.get(name, {})} for name, m in self.metrics.items()}
        aggregate = validate(Aggregate, {"metrics": self.metrics})
        self.schema = replace(aggregate, by=self.by).columns(Schema(open=True))
        by = [*self.by, _WANTED] if self._where else self.by
        self._plan = replace(aggregate.plan(Context("history")), by=by, max_keys=_MAX_KEYS)

    def new_pane(self) -> Pane:
        return Pane(self._plan)

    def add(self, pane: Pane, state: WindowState) -> Pane:
        stored = MergedWindow(state, Context()).checked_pane(state)
        if not (stored.overflowed and self._plan.by) and not pane.overflowed:
            pane.absorb(stored, self._keys)
            return pane
        (own := self.new_pane()).absorb(stored, self._keys)
        return Pane.merged(self._plan, [pane, own])

    def rows(
        self, pane: Pane, window: Mapping[str, Column], seconds: float, partial: bool
    ) -> Iterator[Batch]:
        """Where some keys overflowed, a row that stands for several keys may lack records."""
        for rows in pane.results(window, seconds, partial or (pane.overflowed and self._narrows)):
            if self._where and len(rows):
                wanted = rows[_WANTED].is_missing() | rows[_WANTED].values.astype(np.bool_)
                rows = rows.select(name for name in rows.columns if name != _WANTED).take(wanted)
            if len(rows):
                yield rows

    def _keys(self, keys: Batch) -> Batch:
        if not self._where:
            return keys
        return keys.with_columns({_WANTED: Column(Kind.BOOLEAN, self._where.holds(keys))})
