"""What all the panes of one aggregate share: its metrics, and the work that is under way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import either
from streampipe.component import Accumulator, Context, Groups, MetricSpec
from streampipe.expressions import Expression
from streampipe.operators.windows.background import Steps, Task, in_parallel

Accumulators = dict[str, Accumulator]

_SKETCHED = {Kind.QUANTILES, Kind.TOP, Kind.ESTIMATE, Kind.NESTED}
_SKETCH_ENTRIES = 1024
# A step over this many rows, or entries of sketches, takes milliseconds and repays a thread.
_LONG_STEP = 1 << 16


class Metric:
    """One metric's options, prepared for choosing the rows that it takes."""

    def __init__(self, spec: MetricSpec) -> None:
        self.spec = spec
        self.uses = list(spec.uses())
        self.where = None if spec.where is None else Expression(spec.where, "where")

    def fold(self, accumulator: Accumulator, batch: Batch, groups: Groups) -> None:
        columns = {use.column: batch.get(use.column, use.kinds) for use in self.uses}
        skip = None if self.where is None else ~self.where.holds(batch)
        skip = reduce(either, [column.unusable() for column in columns.values()], skip)
        if skip is not None:
            keep = ~skip
            batch, groups = Batch(columns, len(batch)).take(keep), groups.keeping(keep)
            for column in batch.columns.values():  # they are copies
                column.missing = None
        if len(batch):
            accumulator.update(batch, groups)


@dataclass
class Plan:
    context: Context
    by: list[str]
    max_keys: int
    metrics: dict[str, Metric]
    measured: list[str]
    """The columns that the metrics read."""

    def __post_init__(self) -> None:
        self.compiled = all(each.compiled for each in self.accumulators(0).values())
        self.waiting_bytes = 0
        self.crowded: dict[Callable[[], Task[None]], None] = {}
        """For each pane with enough rows waiting, what starts to fold them in."""
        self._folding: Task[None] | None = None
        anything = Schema(open=True)
        self._sketches = sum(m.spec.kind(anything) in _SKETCHED for m in self.metrics.values())

    def accumulators(self, groups: int) -> Accumulators:
        made = {name: metric.spec.build(self.context) for name, metric in self.metrics.items()}
        for accumulator in made.values():
            accumulator.grow(groups)
        return made

    def entries(self, records: int, groups: int) -> int:
        """Roughly, how many the metrics hold for so many records."""
        return groups + self._sketches * min(records, groups * _SKETCH_ENTRIES)

    def is_long(self, entries: int) -> bool:
        """Whether a step over so many rows or entries belongs in a thread."""
        return self.compiled and entries >= _LONG_STEP

    def is_divisible(self, entries: int) -> bool:
        """Whether such a step gains by a thread for each metric."""
        return self._sketches > 1 and self.is_long(entries)

    def fold(
        self, accumulators: Accumulators, batch: Batch, groups: Groups, parallel: bool = False
    ) -> None:
        pairs = zip(self.metrics.values(), accumulators.values(), strict=True)
        in_parallel([partial(metric.fold, each, batch, groups) for metric, each in pairs], parallel)

    def relieve(self) -> Steps[None]:
        """Call after each batch. Crowded panes fold their rows in, while more are read."""
        while self.crowded:
            if self._folding:
                yield from self._folding.steps()
            del self.crowded[start := next(iter(self.crowded))]
            self._folding = start()
