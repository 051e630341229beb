"""The `merge` operator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from streampipe.batch import Batch, Kind, Schema
from streampipe.component import (
    Context,
    Duration,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    State,
    component,
    nanoseconds,
    option,
    seconds,
)
from streampipe.component.options import Use
from streampipe.component.spellings import Names
from streampipe.errors import InputError, OptionError
from streampipe.operators.windows.aggregate import Aggregate, MetricOption
from streampipe.operators.windows.background import Steps
from streampipe.operators.windows.closed import WHOLE_STREAM, ClosedWindows, Stretch, stretch_of
from streampipe.operators.windows.merged_window import MergedWindow, aggregate_of, check_alike
from streampipe.operators.windows.states import StateWriter
from streampipe.window_state import WindowState

MAX_PROBES = 10_000
# About what Python takes to hold a state's heading.
_HEADING_BYTES = 4096


@component("merge")
class Merge(OperatorSpec):
    """Joins the states of many probes, and gives the rows of one aggregate over all their records.

    A state that comes twice counts once. One that comes after its window has closed is dropped as
    `late`. `NAME.state` carries each joined window as a state again, for a further tier.
    """

    passes_columns: ClassVar[bool] = False

    wait: Duration = option(
        "On a live stream, how long a window waits for stragglers after its first state.",
        default="5s",
        tunable=True,
    )
    probes: int | None = option(
        "How many probes there are. A window closes as soon as they have all passed it, and is "
        "`partial` if it closes without them.",
        default=None,
        ge=1,
        le=MAX_PROBES,
        tunable=True,
    )
    metrics: Mapping[str, MetricOption] | None = option(
        "The probes' metrics. The `prometheus` and `dashboard` sinks need them, and so does "
        "`check` to find a misspelled column. States with others are refused.",
        default=None,
        min_length=1,
        max_length=256,
    )
    by: Names = option("With `metrics`, the columns that the probes group by.", default=())
    max_bytes: int = option(
        "The most bytes of waiting states. Past it, the oldest window closes early.",
        default=1 << 30,
        ge=1 << 16,
        tunable=True,
    )

    def check(self) -> None:
        if self.by and not self.metrics:
            raise OptionError("by", "give the probes' metrics too, or leave it out")
        if expected := self.expected:
            expected.check()
            expected.check_side("state")

    @property
    def expected(self) -> Aggregate | None:
        return Aggregate(metrics=self.metrics, by=self.by) if self.metrics else None

    def uses(self) -> Iterator[Use]:
        yield Use(("input",), "state", {Kind.BYTES}, required=False)

    def columns(self, incoming: Schema) -> Schema:
        if "state" not in incoming.kinds and not incoming.open:
            problem = (
                "it takes states: read a source with format: state, or an aggregate's NAME.state"
            )
            raise OptionError("input", problem)
        times = dict.fromkeys(("window_start", "window_end"), Kind.TIME)
        if expected := self.expected:
            schema = expected.columns(Schema(open=True))
            return replace(schema, kinds={**times, **schema.kinds})
        return Schema(times | dict.fromkeys(("overflow", "partial"), Kind.BOOLEAN), open=True)

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        return {"state": Schema({"state": Kind.BYTES})}

    def build(self, context: Context) -> Operator:
        return Merging(self, context)


@dataclass
class _Waiting:
    since: float
    states: dict[str, WindowState] = field(default_factory=dict)
    """By identity. They merge only at the close, so that the order of arrival does not matter."""


class Merging(Operator):
    """Each window has its own timer, so a probe with a wrong clock makes no other probe late."""

    def __init__(self, options: Merge, context: Context) -> None:
        self._options = options
        self._context = context
        self._wait = seconds(options.wait)
        self._writer = StateWriter(context) if "state" in context.sides else None
        self._open: dict[Stretch, _Waiting] = {}
        self._closed = ClosedWindows()
        self._expected = options.expected and options.expected.definition()
        self._passed: dict[str, int] = {}  # for each run, the end of its last whole window
        self._first: WindowState | None = None  # of a replay, which all the others must match
        self._bytes = 0

    @property
    def held(self) -> int:
        return sum(len(waiting.states) for waiting in self._open.values())

    def process(self, batch: Batch) -> Output:
        column = batch.get("state", {Kind.BYTES})
        for stored, missing in zip(column.values, column.is_missing(), strict=True):
            try:
                if missing:
                    raise InputError("a record has no state. Give its source format: state.")
                self._take(WindowState.from_bytes(stored))
            except InputError as error:
                self._refuse("bad_state", error)
            while self._bytes > self._options.max_bytes:
                yield from self._make_room()
        # Only now, because a probe's later window may stand before its earlier one in a batch.
        yield from self.tick()

    def tick(self) -> Output:
        for window in sorted(self._open):
            if self._is_complete(window) or self._has_waited(window):
                yield from self._close(window)

    def flush(self, interrupted: bool) -> Output:
        for window in sorted(self._open):
            yield from self._close(window, early=interrupted)

    def gauges(self) -> dict[str, Any]:
        return {"open_windows": len(self._open), "bytes": self._bytes}

    def save(self) -> State:
        waiting = (state for each in self._open.values() for state in each.states.values())
        return {
            "waiting": [state.to_bytes() for state in waiting],
            "closed": self._closed.save(),
            "passed": list(self._passed.items()),
            "first": self._first and self._first.to_bytes(),
            "writer": self._writer and self._writer.save(),
        }

    def restore(self, state: State) -> None:
        """The wait of each open window starts again."""
        for stored in state["waiting"]:
            self._hold(WindowState.from_bytes(stored))
        self._closed.restore(state["closed"])
        self._passed = {str(run): int(end) for run, end in state["passed"]}
        self._first = WindowState.from_bytes(state["first"]) if state["first"] else None
        if self._writer and state["writer"]:
            self._writer.restore(state["writer"])

    def _take(self, state: WindowState) -> None:
        aggregate_of(state)
        window, tally = stretch_of(state), self._context.tally
        try:
            self._check_fits(state)
        except InputError as error:
            self._refuse("incompatible", error)
            return
        if self._closed.counted(state):
            tally.drop("duplicate")
        elif window not in self._open and window in self._closed:
            tally.drop("late")
            message = f"{state} came after that window closed, and is dropped"
            advice = "Raise wait." if self._context.live else "Check probes and max_bytes."
            self._context.warn(f"{message}. {advice}", topic="late")
        else:
            self._hold(state)
        if not state.partial:
            self._passed[state.run] = max(window[0], self._passed.pop(state.run, window[0]))
            if len(self._passed) > MAX_PROBES:
                del self._passed[next(iter(self._passed))]

    def _check_fits(self, state: WindowState) -> None:
        """On a live stream each window has its own definition, so a fleet can change its config."""
        if self._expected:
            expected = self._expected | {"window": state.definition["window"]}
            check_alike(state, expected, "what the config expects")
        if not self._context.live:
            self._first = self._first or replace(state, pane=b"")
            check_alike(state, self._first.definition, str(self._first))
        elif waiting := self._open.get(stretch_of(state)):
            other = next(iter(waiting.states.values()))
            check_alike(state, other.definition, str(other))

    def _hold(self, state: WindowState) -> None:
        states = self._open.setdefault(stretch_of(state), _Waiting(self._context.now)).states
        if copy := states.get(state.identity):
            self._context.tally.drop("duplicate")
            if copy.rank <= state.rank:
                return
            self._bytes -= _size(copy)
        states[state.identity] = state
        self._bytes += _size(state)

    def _refuse(self, reason: str, error: InputError) -> None:
        """One bad message must not stop a live fleet's view, at every restart."""
        if not self._context.live:
            raise error
        self._context.tally.drop(reason)
        self._context.warn(str(error), topic=reason)

    def _is_complete(self, window: Stretch) -> bool:
        """A probe sends no state for an empty window, so a later one answers for it."""
        probes = self._options.probes
        return probes is not None and sum(e >= window[0] for e in self._passed.values()) >= probes

    def _has_waited(self, window: Stretch) -> bool:
        context = self._context
        waited = context.live and context.now - self._open[window].since >= self._wait
        return waited and window != WHOLE_STREAM and window[0] <= context.hold

    def _make_room(self) -> Output:
        """A backlog is read faster than the wait runs out, so there event time stands in for it."""
        oldest, context = min(self._open), self._context
        newest = min(max(self._open)[0], context.hold)
        waited = context.live and newest > oldest[0] + nanoseconds(self._options.wait)
        early = not (waited or self._is_complete(oldest))
        if early:
            context.warn("the waiting states pass max_bytes, so windows close early", once=True)
        return self._close(oldest, early)

    def _close(self, window: Stretch, early: bool = False) -> Output:
        states = sorted(self._open.pop(window).states.values(), key=lambda state: state.rank)
        self._bytes -= sum(map(_size, states))
        self._closed.add(window, (state.identity for state in states))
        try:
            joined, merged = yield from self._joined(states, careful=False)
        except InputError:
            joined, merged = yield from self._joined(states, careful=True)
        self._context.tally.absorbed += merged
        lacking = self._options.probes is not None and not self._is_complete(window)
        joined.partial |= early or lacking or merged < len(states)
        if merged and self._writer:
            yield from joined.as_state(self._writer)
        if merged:
            yield from joined.rows()

    def _joined(self, states: list[WindowState], careful: bool) -> Steps[tuple[MergedWindow, int]]:
        """Their window and how many are in it. Only the slower, `careful` way can skip one."""
        joined, merged = MergedWindow(states[0], self._context), 0
        for state in states:
            try:
                yield from joined.adding(state, careful)
                merged += 1
            except InputError as error:
                if not careful:
                    raise
                self._refuse("bad_state", error)
        return joined, merged


def _size(state: WindowState) -> int:
    return len(state.pane) + _HEADING_BYTES


merge = Pipable(Merge)
