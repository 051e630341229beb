"""The pipeline behind `top`, and the latest of what it has found."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streampipe import metrics
from streampipe.batch import Batch
from streampipe.batch.arrays import Array
from streampipe.batch.times import SECOND
from streampipe.cli.terminal.views import SERVICE_PORT, Row
from streampipe.component import MetricSpec, SourceSpec
from streampipe.operators.columns.derive import Derive
from streampipe.operators.tracking.tcp_rtt import TcpRtt
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.operators.windows.options import Window
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sinks.delivery.callback import Callback

RECENT_SECONDS = 10
_LISTED = 60
_HISTORY = 1024  # enough for a wide terminal
# Windows wait for stragglers, because `reorder` would hold back minutes of a sparse replay.
_LATENESS = "250ms"
# A live window closes up to this long after its end, as `idle` waits too.
_CLOSING_SECONDS = 2


@dataclass(frozen=True)
class Snapshot:
    """What one frame shows."""

    name: str
    time: int | None
    final: bool
    rates: Array
    """Packets and bits a second, as two rows with a value for each column of a sparkline."""
    headline: Array
    """The latest of each, or at the end the mean: NaN if no time went by."""
    peaks: Array
    traffic: Row
    latency: Row
    nodes: dict[str, Any]


class TrafficMonitor:
    def __init__(
        self, name: str, source: SourceSpec, pace: float, more: Sequence[Node] = ()
    ) -> None:
        """`pace` is the seconds of event time in one of the wall clock, or 0 for flat out."""
        self.name = name
        self.pace = pace
        self.final = False
        self._rows: dict[str, Row] = {}
        self._seconds: deque[tuple[int, int, int]] = deque(maxlen=_HISTORY)
        self._overview = _Overview()
        self._heard = 0.0
        self.run = Run(Graph([*self._nodes(source), *more]))

    def latest_second(self) -> int | None:
        """When the last whole second ended."""
        if not self._seconds:
            return None
        # A second with no packets gives no row, so the wall clock has to say that it went by.
        unheard = time.monotonic() - self._heard - _CLOSING_SECONDS
        return self._seconds[-1][0] + int(max(0, unheard) * self.pace)

    def snapshot(self, columns: int) -> Snapshot:
        nodes = self.run.report()["nodes"]
        if self.final:
            traffic, latency = (self._rows.get(name, {}) for name in ("all", "all_rtt"))
            rates, peaks = self._overview.rates(columns), self._overview.peaks
            means = np.array([traffic.get(name) for name in ("packet_rate", "bit_rate")], float)
            return Snapshot(self.name, None, True, rates, means, peaks, traffic, latency, nodes)
        if (now := self.latest_second()) is None:
            zeros = np.zeros(2)
            return Snapshot(self.name, None, False, np.zeros((2, 0)), zeros, zeros, {}, {}, nodes)
        rates = np.zeros((2, min(columns, now - self._seconds[0][0] + 1)))
        for second, count, size in self._seconds:
            if now - second < rates.shape[1]:
                rates[:, second - now - 1] = count, size * 8
        traffic, latency = (self._recent(name, now) for name in ("recent", "recent_rtt"))
        latest, peaks = rates[:, -1], rates.max(axis=1)
        return Snapshot(self.name, now, False, rates, latest, peaks, traffic, latency, nodes)

    def _recent(self, name: str, now: int) -> Row:
        row = self._rows.get(name, {})
        return row if row and now - row["second"] < RECENT_SECONDS else {}

    def _keep(self, name: str, batch: Batch) -> None:
        row = batch.take(slice(-1, None)).to_dicts()[0]
        if "window_end" in batch:
            row["second"] = int(batch["window_end"].values[-1]) // SECOND
        self._rows[name] = row

    def _count(self, batch: Batch) -> None:
        columns = (batch[name].values.tolist() for name in ("window_end", "packets", "bytes"))
        for end, count, size in zip(*columns, strict=True):
            self._seconds.append((end // SECOND, count, size))
            self._overview.add(end // SECOND, count, size)
        self._heard = time.monotonic()

    def _nodes(self, source: SourceSpec) -> list[Node]:
        totals: dict[str, MetricSpec] = {"packets": metrics.count(), "bytes": metrics.sum("length")}
        traffic = totals | {
            "size": metrics.quantiles("length"),
            "sources": metrics.distinct("src"),
            "destinations": metrics.distinct("dst"),
            "talkers": metrics.top("src", weight="length", k=_LISTED),
            "ports": metrics.top("port", weight="length", k=_LISTED),
        }
        overall = traffic | {
            "packet_rate": metrics.rate(),
            "bit_rate": metrics.rate("length", scale=8),
            "first": metrics.min("ts"),
            "last": metrics.max("ts"),
        }
        latency = {"handshakes": metrics.count("rtt"), "rtt": metrics.quantiles("rtt")}
        second = Window(size=1, lateness=_LATENESS)
        recent = Window(size=RECENT_SECONDS, slide=1, lateness=_LATENESS)
        nodes = [
            Node("input", source),
            Node("packets", Derive({"port": SERVICE_PORT}), ("input",)),
            Node("handshakes", TcpRtt(), ("input",)),
            Node("seconds", Aggregate(metrics=totals, window=second), ("input",)),
            # Handshakes can be rare, so each second's row moves their windows' clock on.
            Node("beats", Derive({"ts": "window_end"}), ("seconds",)),
            Node("seconds-rows", Callback(self._count), ("seconds",)),
        ]
        for name, inputs, aggregate in (
            ("recent", ("packets",), Aggregate(metrics=traffic, window=recent)),
            ("recent_rtt", ("handshakes", "beats"), Aggregate(metrics=latency, window=recent)),
            ("all", ("packets",), Aggregate(metrics=overall)),
            ("all_rtt", ("handshakes",), Aggregate(metrics=latency)),
        ):
            # Flat out, the recent windows would cost much and go by unseen.
            if self.pace or aggregate.window is None:
                nodes.append(Node(name, aggregate, inputs))
                nodes.append(Node(f"{name}-rows", Callback(partial(self._keep, name)), (name,)))
        return nodes


class _Overview:
    """Packets and bits over the whole run, in buckets that widen so as to stay few."""

    def __init__(self) -> None:
        self.peaks = np.zeros(2)
        self._totals = np.zeros((2, 2 * _HISTORY))
        self._first: int | None = None
        self._seconds = 0
        self._width = 1

    def add(self, second: int, count: int, size: int) -> None:
        self._first = second if self._first is None else self._first
        offset = max(0, second - self._first)
        while offset >= self._totals.shape[1] * self._width:
            pairs = self._totals[:, ::2] + self._totals[:, 1::2]
            self._totals, self._width = np.hstack([pairs, np.zeros_like(pairs)]), self._width * 2
        self._totals[:, offset // self._width] += count, size * 8
        self._seconds = max(self._seconds, offset + 1)
        self.peaks = np.maximum(self.peaks, (count, size * 8))

    def rates(self, columns: int) -> Array:
        if self._seconds < 3:  # the first and the last are only parts of seconds
            return np.zeros((2, 0))
        buckets = -(-self._seconds // self._width)
        starts = np.linspace(0, buckets, min(columns, buckets), endpoint=False).astype(np.intp)
        spans = np.diff([*(starts * self._width), self._seconds])
        rates = np.add.reduceat(self._totals, starts, axis=1) / spans
        return np.repeat(rates, columns // len(starts), axis=1)
