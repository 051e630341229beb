"""The figures of a stretch of history that can be compared with those of another."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from streampipe.batch.times import SECOND
from streampipe.component.validation import validate_component
from streampipe.history.reader import Stretch, View
from streampipe.history.regrouping import Regrouping
from streampipe.metrics.networks import HeavyNetworks

# More than a list usually shows, so that a heavy entry has a figure from when it was not.
_ENTRIES = 100


class Bounded(NamedTuple):
    value: float
    lower: float
    upper: float


class Subject(NamedTuple):
    metric: str
    kind: Literal["rate", "level", "gap"]
    key: Any = None
    """None for the whole, pairs of a key's columns and values, or an entry of a list."""
    q: float | None = None
    is_network: bool = False


@dataclass
class Measures:
    """Amounts are for a second."""

    figures: dict[Subject, Bounded] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    covered: int = 0
    """The time that has windows."""
    unlisted: dict[str, float] = field(default_factory=dict)
    """For each metric, the most that something with no figure can have."""

    def of(self, subject: Subject) -> Bounded | None:
        if subject.kind == "level" or subject in self.figures:
            return self.figures.get(subject)
        return Bounded(0, 0, self.unlisted.get(subject.metric, 0))

    def total(self, subject: Subject) -> float:
        return self.totals.get(subject.metric, 0)


def measure(view: View, start: int, end: int, step: int | None) -> Iterator[Measures]:
    whole, keyed = Regrouping(view.series, [], None), Regrouping(view.series, None, None)
    tops = {
        n: validate_component("metric", m) for n, m in whole.metrics.items() if m["type"] == "top"
    }
    whole.change(
        {
            name: {"capacity": top.counters, "k": min(top.counters // 2, _ENTRIES)}
            for name, top in tops.items()
        }
    )
    by_key = view.stretches(start, end, step, keyed) if keyed.by else iter(())
    for stretch in view.stretches(start, end, step, whole):
        measures = Measures(covered=stretch.covered)
        _add_networks(measures, stretch)
        for regrouping, its in ((whole, stretch), (keyed, next(by_key, None))):
            seconds = stretch.covered / SECOND
            for rows in regrouping.rows(its.pane, {}, seconds, False) if its else ():
                for row in rows.to_dicts():
                    _add_row(measures, regrouping, row, seconds)
        yield measures


def _add_row(
    measures: Measures, regrouping: Regrouping, row: dict[str, Any], seconds: float
) -> None:
    key = tuple((name, row[name]) for name in regrouping.by) or None
    figures = measures.figures
    for name, metric in regrouping.metrics.items():
        result, kind = row[name], metric["type"]
        if result is None:
            continue
        if kind in ("count", "sum", "rate"):
            amount = result if kind == "rate" else result / seconds
            if row.get("overflow"):
                measures.unlisted[name] = abs(amount)
                continue
            figures[Subject(name, "rate", key)] = Bounded(amount, amount, amount)
            measures.totals.setdefault(name, abs(amount))  # the whole comes first
        elif row.get("overflow"):
            continue
        elif kind == "mean":
            figures[Subject(name, "level", key)] = Bounded(result, result, result)
        elif kind == "quantiles":
            for each in (each for each in result if None not in map(each.get, Bounded._fields)):
                figures[Subject(name, "level", key, each["q"])] = _bounded(each, 1)
        elif kind == "top" and key is None:
            _add_entries(measures, name, result, metric["k"], seconds, is_network=False)
            # The list leaves out a tail, whose weight a sum or a count of the same aggregate has.
            measures.totals[name] = sum(each["value"] for each in result) / seconds
            for other, total in regrouping.metrics.items():
                counts = total["type"] in ("count", "sum") and not total.get("where")
                if counts and total.get("field") == metric.get("weight") and row[other]:
                    measures.totals[name] = row[other] / seconds


def _add_networks(measures: Measures, stretch: Stretch) -> None:
    seconds = stretch.covered / SECOND
    for name, metric in stretch.pane.accumulators().items():
        if isinstance(metric, HeavyNetworks):
            measures.totals[name] = metric.total(0) / seconds
            for entries in metric.by_length(0, _ENTRIES):
                _add_entries(measures, name, entries, _ENTRIES, seconds, is_network=True)


def _add_entries(
    measures: Measures, metric: str, entries: list[Any], most: int, seconds: float, is_network: bool
) -> None:
    for entry in (entry for entry in entries if entry["key"] is not None):
        subject = Subject(metric, "rate", entry["key"], is_network=is_network)
        measures.figures[subject] = _bounded(entry, seconds)
    if len(entries) >= most or any(entry["lower"] < entry["upper"] for entry in entries):
        least = min(entry["upper"] for entry in entries) / seconds
        measures.unlisted[metric] = max(least, measures.unlisted.get(metric, 0))


def _bounded(estimate: dict[str, Any], seconds: float) -> Bounded:
    return Bounded(*(estimate[part] / seconds for part in Bounded._fields))
