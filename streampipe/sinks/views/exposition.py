"""Windows and the pipeline's own figures as Prometheus time series."""

from __future__ import annotations

import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from streampipe.batch import Kind, Schema
from streampipe.batch.times import SECOND, parse_time
from streampipe.component.account import lost_of
from streampipe.output.display import label_text
from streampipe.output.figures import figures, result_columns
from streampipe.sinks.views.windows import Window

if TYPE_CHECKING:
    from prometheus_client import Metric

OWN_PREFIXES = ("streampipe_node_", "streampipe_window_")
_RESERVED_LABELS = ("job", "instance", "le", "quantile", "key", "index", "overflow")
_RESERVED_SUFFIXES = ("_total", "_count", "_sum", "_bucket", "_created")
_ENTRY_LABELS = {"q": "quantile", "key": "key", "index": "index"}
_COUNTERS = {
    "in": "Records that the node took in.",
    "out": "Records that the node passed on.",
    "absorbed": "Records folded into the node's state, such as a window.",
    "produced": "Records that the node made, such as a window's results.",
}

Labels = dict[str, str]


class Families:
    """Samples, gathered under their names as the text format requires."""

    def __init__(self) -> None:
        self._families: dict[str, Metric] = {}

    def add(self, name: str, kind: str, meaning: str, labels: Labels, value: float) -> None:
        if name not in self._families:
            from prometheus_client import Metric

            self._families[name] = Metric(name, meaning, kind)
        self._families[name].add_sample(name + "_total" * (kind == "counter"), labels, value)

    def collect(self) -> Iterable[Metric]:
        return self._families.values()

    def text(self) -> bytes:
        from prometheus_client import generate_latest

        return generate_latest(self)


@lru_cache(maxsize=4096)
def series_name(*parts: str) -> str:
    """Suffixes that Prometheus gives a meaning to are not left at the end."""
    name = _snake_case("_".join(("streampipe", *parts)))
    return f"{name}_value" if name.endswith(_RESERVED_SUFFIXES) else name


def label_name(column: str) -> str:
    name = _snake_case(column)
    return f"by_{name}" if name in _RESERVED_LABELS or not name[:1].isalpha() else name


def key_labels(key: Mapping[str, Any]) -> Labels:
    """To Prometheus an empty label is a missing one, so empty text is marked as such.

    No column's label has two underscores in a row.
    """
    empty = {f"{name}__empty": "true" for name, value in key.items() if value == ""}
    return {name: label_text(value) for name, value in key.items()} | empty


def key_digest(key: Mapping[str, Any]) -> str:
    """Tells apart keys that are shown alike, as long ones are once they are cut."""
    return sha256(ascii(sorted(key.items())).encode()).hexdigest()[:12]


def _distinct_labels(keys: list[dict[str, Any]], digest_label: str) -> list[Labels]:
    shown = [key_labels(key) for key in keys]
    alike = Counter(tuple(labels.items()) for labels in shown)
    return [
        labels | {digest_label: key_digest(key)} if alike[tuple(labels.items())] > 1 else labels
        for key, labels in zip(keys, shown, strict=True)
    ]


def _snake_case(text: str) -> str:
    words = re.findall(r"[A-Za-z0-9]+", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", text))
    return "_".join(words).lower()


def window_text(origin: str, schema: Schema, window: Window, max_series: int) -> tuple[bytes, int]:
    """The series of as many whole rows as fit, heaviest first, and how many rows that is."""
    families, columns = Families(), result_columns(schema)
    label_names = {key: label_name(key) for key in schema.keys}
    seen: set[tuple[Any, ...]] = set()
    shown = 0
    rows = window.rows.to_dicts()
    keys = [
        {name: row.get(key) for key, name in label_names.items()}
        | ({"overflow": True} if row.get("overflow") else {})
        for row in rows
    ]
    for row, labels in zip(rows, _distinct_labels(keys, "row__digest"), strict=True):
        samples = {}
        for column, kind in columns.items():
            for name, entry, value in _samples(origin, column, kind, row.get(column)):
                identity = (name, *labels.items(), *entry.items())
                samples[identity] = name, column, entry, value
        if len(seen) + len(samples) > max_series:
            break
        # Rows have one key if the columns that told them apart were taken away.
        if not seen.isdisjoint(samples):
            continue
        seen.update(samples)
        shown += 1
        for name, column, entry, value in samples.values():
            meaning = f"From {label_text(column)} in the latest window of {origin}."
            family = "summary" if "quantile" in entry else "gauge"
            families.add(name, family, meaning, labels | entry, value)
    return families.text(), shown


def _samples(
    origin: str, column: str, kind: Kind, result: Any
) -> Iterator[tuple[str, Labels, float]]:
    if kind is Kind.TIME and (moment := parse_time(result or "")) is not None:
        yield series_name(origin, column, "timestamp_seconds"), {}, moment / SECOND
    found = list(figures(result))
    entries = {ascii(each.entry): each.entry for each in found if each.entry}
    keys = [{_ENTRY_LABELS[name]: key} for name, key in entries.values()]
    labels_of = dict(zip(entries, _distinct_labels(keys, "key__digest"), strict=True))
    for path, entry, value, lower, upper in found:
        labels = labels_of[ascii(entry)] if entry else {}
        yield series_name(origin, column, *path), labels, value
        for side, bound in (("lower", lower), ("upper", upper)):
            if bound is not None:
                yield series_name(origin, column, *path, side), labels, bound


def add_window_facts(families: Families, origin: str, window: Window, shown: int) -> None:
    facts = {
        "start_timestamp_seconds": (window.time("window_start"), "When the latest window began."),
        "end_timestamp_seconds": (window.time("window_end"), "When the latest window ended."),
        "partial": (window.partial, "1 if the latest window was cut short."),
        "rows": (window.total_rows, "Rows in the latest window."),
        "rows_left_out": (window.total_rows - shown, "Rows left out because of max_series."),
    }
    for name, (value, meaning) in facts.items():
        if value is not None:
            families.add(f"streampipe_window_{name}", "gauge", meaning, {"node": origin}, value)


def add_nodes(families: Families, nodes: Mapping[str, Any], live: bool) -> None:
    for name, node in nodes.items():
        for suffix, kind, meaning, labels, value in _node_samples(node, live):
            families.add(f"streampipe_node_{suffix}", kind, meaning, {"node": name} | labels, value)


def add_reloads(families: Families, counts: Mapping[str, int]) -> None:
    for outcome, count in counts.items():
        meaning = "Reloads of the config, by outcome."
        families.add("streampipe_reloads", "counter", meaning, {"outcome": outcome}, count)


def _node_samples(
    node: Mapping[str, Any], live: bool
) -> Iterator[tuple[str, str, str, Labels, float]]:
    about = {"type": node["type"], "role": node["role"]}
    yield "info", "gauge", "What the node is.", about, 1
    for count, meaning in _COUNTERS.items():
        yield f"records_{count}", "counter", meaning, {}, node[count]
    # A series that first appears above zero has no increase, so the total is always there.
    dropped = node["dropped"]
    yield "records_dropped", "counter", "Records discarded.", {}, sum(dropped.values())
    meaning = "Records lost: those discarded, less those that were not the node's concern."
    yield "records_lost", "counter", meaning, {}, sum(lost_of(dropped).values())
    meaning = "0 while the node is stalled, or otherwise cannot do its work."
    yield "healthy", "gauge", meaning, {}, not node.get("problem")
    for reason, count in dropped.items():
        yield "drops", "counter", "Records discarded, by reason.", {"reason": reason}, count
    for what, count in node["noted"].items():
        yield "notes", "counter", "Events that dropped no record.", {"what": what}, count
    yield "held_records", "gauge", "Records waiting inside the node.", {}, node["held"]
    if "queue" in node:
        yield "queue_batches", "gauge", "Batches in the node's channel.", {}, node["queue"]
    gauges = node.get("gauges", {})
    for gauge, value in gauges.items():
        if isinstance(value, int | float):
            suffix = series_name(gauge).removeprefix("streampipe_")
            yield suffix, "gauge", f"The node's current {gauge}.", {}, value
    if (reached := parse_time(gauges.get("event_time") or "")) is not None:
        meaning = "The event time that the node has reached."
        yield "event_timestamp_seconds", "gauge", meaning, {}, reached / SECOND
        if live:
            meaning = "How far event time is behind the wall clock."
            yield "lag_seconds", "gauge", meaning, {}, time.time() - reached / SECOND
