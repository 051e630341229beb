"""The summary of a log or a table: what each of its fields holds."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import INT64_MAX, INT64_MIN
from streampipe.batch.column import MixedText
from streampipe.batch.kinds import KEYS, common_kind
from streampipe.batch.times import SECOND, time_text
from streampipe.cli.feed import Feed
from streampipe.cli.runner import run_pipeline
from streampipe.component import SourceSpec
from streampipe.component.context import log
from streampipe.errors import InputError, printable
from streampipe.output.display import bounded_text, cell_lines, number_text
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sketches import Distinct, HeavyHitters, Quantiles
from streampipe.sketches.ranks.convention import percentile_name

_TOP = 5
_QUANTILES = (0, 0.5, 0.9, 0.99, 1)
_MAX_FIELDS = 256
# Integers with no more values than this are codes, such as a status, and are best counted.
_FEW = 12


class _Field:
    def __init__(self) -> None:
        self.kind, self.count = Kind.UNKNOWN, 0
        self.first, self.last = INT64_MAX, INT64_MIN
        self._sum: float = 0
        self._quantiles = Quantiles(_QUANTILES)
        self._distinct = Distinct()
        self._top = HeavyHitters()
        self._spelled: _Field | None = None
        """The values that are no plain numbers, once a field of ids has had one."""

    def update(self, column: Column) -> None:
        if isinstance(column, MixedText):
            self._spelled = self._spelled or _Field()
            self._spelled.update(column.text()[column.numbers.is_missing()])
            column = column.numbers
        if (unusable := column.unusable()) is not None:
            column = column[~unusable]
        if not len(column):
            return
        if {column.kind, self.kind} == {Kind.ADDRESS, Kind.TEXT}:
            raise InputError("mixes addresses and text")
        self.kind = common_kind({self.kind, column.kind})
        self.count += len(column)
        if self.kind is Kind.TIME:
            self.first = min(self.first, int(column.values.min()))
            self.last = max(self.last, int(column.values.max()))
        elif self.kind in (Kind.INTEGER, Kind.FLOAT):
            self._quantiles.update(column.values)
            self._sum += _sum(column)
        if self.kind in KEYS - {Kind.TIME, Kind.FLOAT} or self._spelled:
            self._distinct.update(column)
            self._top.update(column)

    def result(self) -> dict[str, Any]:
        if self._spelled:
            return self._with_spelled(self._spelled)
        found: dict[str, Any] = {"kind": self.kind.name.lower(), "count": self.count}
        if self.kind is Kind.TIME:
            found |= {"first": time_text(self.first), "last": time_text(self.last)}
        if self.kind in (Kind.INTEGER, Kind.FLOAT):
            found["sum"] = self._sum
            found["quantiles"] = [asdict(self._quantiles.quantile(q)) for q in _QUANTILES]
        if self.kind in KEYS - {Kind.TIME, Kind.FLOAT}:
            found["distinct"] = asdict(self._distinct.estimate())
            found["top"] = [asdict(hitter) for hitter in self._top.top(_TOP)]
        return found

    def _with_spelled(self, spelled: "_Field") -> dict[str, Any]:
        """No key is in both parts, so their counts and bounds add up."""
        estimates = [asdict(part._distinct.estimate()) for part in (self, spelled)]
        hitters = [*self._top.top(_TOP), *spelled._top.top(_TOP)]
        hitters.sort(key=lambda hitter: -hitter.value)
        return {
            "kind": "text",
            "count": self.count + spelled.count,
            "distinct": {name: estimates[0][name] + estimates[1][name] for name in estimates[0]},
            "top": [asdict(hitter) | {"key": str(hitter.key)} for hitter in hitters[:_TOP]],
        }


def measure(source: SourceSpec) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary, and the report of the run that made it."""
    fields: dict[str, _Field] = {}
    left_out = False

    def update(batch: Batch) -> None:
        nonlocal left_out
        for name, column in batch.columns.items():
            if name not in fields and len(fields) == _MAX_FIELDS:
                left_out = True
                continue
            try:
                (fields.get(name) or fields.setdefault(name, _Field())).update(column)
            except InputError as error:
                raise InputError(f'the field "{printable(name)}" {error}') from None

    run_pipeline(
        run := Run(Graph([Node("input", source), Node("summary", Feed(take=update), ("input",))]))
    )
    if left_out:
        log.warning("only the first %d fields are summarised", _MAX_FIELDS)
    read = run.report()["nodes"]["input"]
    summary = {"records": read["out"], "first_time": None, "last_time": None, "seconds": None}
    if (times := fields.get("ts")) and times.kind is Kind.TIME:
        summary["first_time"], summary["last_time"] = time_text(times.first), time_text(times.last)
        summary["seconds"] = (times.last - times.first) / SECOND
        del fields["ts"]
    summary["fields"] = {name: field.result() for name, field in fields.items()}
    return summary | {"dropped": read["dropped"], "noted": read["noted"]}, run.report()


def describe(summary: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    """A label and its lines, for each part of the summary."""
    records, seconds = summary["records"], summary["seconds"]
    rate = f"  ({number_text(records / seconds)} a second)" if seconds else ""
    yield "records", [f"{records:,}{rate}"]
    if seconds is not None:
        span = f"{summary['first_time']} to {summary['last_time']}"
        yield "time", [f"{span}  ({number_text(seconds)} s)"]
    if summary["fields"]:
        yield "", [""]
    for name, field in summary["fields"].items():
        yield printable(name)[:40], list(_field_lines(field, records))


def _field_lines(field: dict[str, Any], records: int) -> Iterator[str]:
    if not field["count"]:
        yield "no values"
        return
    facts = [Kind[field["kind"].upper()].value]
    facts += [f"{bounded_text(field['distinct'])} distinct"] if "distinct" in field else []
    facts += [f"{records - field['count']:,} missing"] * (field["count"] < records)
    yield ", ".join(facts)
    if "first" in field:
        yield f"  {field['first']} to {field['last']}"
    elif "quantiles" in field and not ("top" in field and field["distinct"]["value"] <= _FEW):
        entries = (f"{percentile_name(e['q'])} {bounded_text(e)}" for e in field["quantiles"])
        yield f"  {'  '.join(entries)}  mean {number_text(field['sum'] / field['count'])}"
    elif repeated := [entry for entry in field.get("top", ()) if entry["lower"] > 1]:
        shown = [entry | {"key": f"{entry['key']!s:.60}"} for entry in repeated]
        yield from (f"  {line}" for line in cell_lines(Kind.TOP, shown))


def _sum(column: Column) -> float:
    if column.kind is Kind.FLOAT:
        with np.errstate(all="ignore"):
            return float(column.values.sum())
    # In halves, so that no batch overflows.
    values = column.values.astype(np.int64, copy=False)
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())
