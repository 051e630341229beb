"""The `aggregate` operator."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from streampipe.batch import Kind, Schema
from streampipe.batch.kinds import KEYS, TIMES
from streampipe.component import (
    Context,
    MetricSpec,
    Operator,
    OperatorSpec,
    Pipable,
    component,
    option,
)
from streampipe.component.options import Checked, Use
from streampipe.component.spellings import Names, as_list
from streampipe.component.validation import family_schema, validate_component
from streampipe.errors import OptionError
from streampipe.event_time import Timing
from streampipe.expressions import Expression
from streampipe.operators.windows.by_count import CountWindows
from streampipe.operators.windows.by_time import TimeWindows
from streampipe.operators.windows.from_files import FileWindows
from streampipe.operators.windows.live import LiveWindows
from streampipe.operators.windows.options import Window, WindowOption, as_window
from streampipe.operators.windows.plan import Metric, Plan

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

_OWN_COLUMNS = ("window_start", "window_end", "window_index", "overflow", "partial")
MetricOption = Annotated[
    MetricSpec | Mapping[str, Any],
    Checked(lambda given: validate_component("metric", given), lambda _: family_schema("metric")),
]


@component("aggregate")
class Aggregate(OperatorSpec):
    """Computes metrics for each window and key, and gives a row for each.

    A row has `partial: true` if the run did not see its window whole, and `lost` if the kernel
    dropped records in it. Keys past `max_keys` share one row, which has `overflow: true` and no
    key. `NAME.state` carries each window as a state that can be merged.
    """

    passes_columns: ClassVar[bool] = False

    metrics: Mapping[str, MetricOption] = option(
        "From an output column's name to its metric.", min_length=1, max_length=256
    )
    window: WindowOption | None = option(
        "A length of time, or the options of a window. By default, the whole stream.", default=None
    )
    by: Names = option("The columns to group by.", default=(), column=KEYS)
    max_keys: int = option(
        "The most keys in one window.", default=100_000, ge=1, le=1 << 26, tunable=True
    )
    time: str = option("The column that holds the event time.", default="ts")

    def check(self) -> None:
        by = as_list(self.by)
        if len(by) > 16:
            raise OptionError("by", "at most 16 columns can make a key")
        for name in {*by} & {*_OWN_COLUMNS}:
            raise OptionError("by", f'the output has its own "{name}". Copy it with derive first.')
        timing = self.windowing and self.windowing.timing()
        for name, metric in self.metric_specs.items():
            if name in by or name in _OWN_COLUMNS:
                raise OptionError(("metrics", name), f'the output already has a column "{name}"')
            if timing and timing.slide != timing.size and not metric.mergeable:
                problem = "a sliding window merges its panes, and this metric cannot be merged"
                raise OptionError(("metrics", name), problem)
        list(self._conditions())

    @property
    def windowing(self) -> Window | None:
        if self.window is None or isinstance(self.window, Window):
            return self.window
        return as_window(self.window)

    @property
    def metric_specs(self) -> dict[str, MetricSpec]:
        return {
            name: given if isinstance(given, MetricSpec) else validate_component("metric", given)
            for name, given in self.metrics.items()
        }

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from self._measured()
        if self._reads_time():
            by_count = self.windowing and self.windowing.count and not self._needs_duration()
            yield Use(("time",), self.time, TIMES, required=not by_count)

    def columns(self, incoming: Schema) -> Schema:
        for condition in self._conditions():
            condition.check_condition(incoming)
        by, window = as_list(self.by), self.windowing
        kinds = dict.fromkeys(("window_start", "window_end") if window else (), Kind.TIME)
        kinds |= {"window_index": Kind.INTEGER} if window and window.count else {}
        kinds |= {name: incoming.kind(name) for name in by}
        kinds |= {name: metric.kind(incoming) for name, metric in self.metric_specs.items()}
        kinds |= dict.fromkeys(("overflow", "partial") if by else ("partial",), Kind.BOOLEAN)
        quantiles = {
            name: tuple(as_list(getattr(metric, "q", ())))
            for name, metric in self.metric_specs.items()
            if metric.type_name == "quantiles"
        }
        return Schema(kinds, keys=tuple(by), quantiles=quantiles)

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        return {"state": Schema({"state": Kind.BYTES})}

    def check_side(self, side: str) -> None:
        """Raise `OptionError` unless its windows can be merged with those of another aggregate."""
        if self.windowing and self.windowing.count:
            problem = "windows of records, which no two streams share, cannot be merged"
            raise OptionError(("window", "count"), problem)
        for name, metric in self.metric_specs.items():
            if not metric.mergeable:
                raise OptionError(("metrics", name), "this metric cannot be merged")

    def build(self, context: Context) -> Operator:
        plan, window, states = self.plan(context), self.windowing, None
        if "state" in context.sides:
            from streampipe.operators.windows.states import StateWriter

            states = StateWriter(context, replaces_rows=self._state_bytes() is not None)
            states.describe(self.definition(), self.max_keys)
        if window and (timing := window.timing()):
            return self._time_windows(plan, timing, states)
        time = self.time if self._reads_time() else None
        return CountWindows(plan, window.count if window else None, time, states)

    def definition(self) -> dict[str, Any]:
        """What two aggregates must share for their states to merge, however each was spelled."""
        from streampipe.operators.windows.states import plain_definition

        timing = self.windowing and self.windowing.timing()
        window = {"size": timing.size, "slide": timing.slide} if timing else None
        return plain_definition(
            {"window": window, "by": as_list(self.by), "metrics": self.metric_specs}
        )

    def plan(self, context: Context) -> Plan:
        metrics = {name: Metric(spec) for name, spec in self.metric_specs.items()}
        measured = list(dict.fromkeys(use.column for use in self._measured()))
        return Plan(context, as_list(self.by), self.max_keys, metrics, measured)

    def _time_windows(self, plan: Plan, timing: Timing, states: "StateWriter | None") -> Operator:
        context = plan.context
        if timing.empty and plan.by:
            context.warn("empty gives no rows with by, because a window with no records has no key")
            timing = replace(timing, empty=False)
        if timing.waits_for_end(context.finished):
            return FileWindows(plan, timing, self.time, states, self._state_bytes())
        if context.wall_clock is not None:
            return LiveWindows(plan, timing, self.time, states)
        return TimeWindows(plan, timing, self.time, states)

    def _state_bytes(self) -> int | None:
        """On a cluster's workers, whose windows go out only as states: how much they gather."""
        return None

    def _needs_duration(self) -> bool:
        return any(metric.needs_time for metric in self.metric_specs.values())

    def _reads_time(self) -> bool:
        return self.window is not None or self._needs_duration()

    def _conditions(self) -> Iterator[Expression]:
        for name, metric in self.metric_specs.items():
            if metric.where is not None:
                yield Expression(metric.where, "metrics", name, "where")

    def _measured(self) -> Iterator[Use]:
        for name, metric in self.metric_specs.items():
            yield from (use._replace(path=("metrics", name, *use.path)) for use in metric.uses())
        for condition in self._conditions():
            yield from condition.uses()


aggregate = Pipable(Aggregate)
