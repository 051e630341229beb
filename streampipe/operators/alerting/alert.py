"""The `alert` operator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import object_array
from streampipe.batch.column import MixedText
from streampipe.batch.kinds import KEYS
from streampipe.batch.times import SECOND
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    State,
    Wanted,
    component,
    option,
)
from streampipe.component.options import Use
from streampipe.component.spellings import Names, as_list
from streampipe.errors import OptionError
from streampipe.expressions import Expression
from streampipe.expressions.operands import truth
from streampipe.output.figures import holds_results

_EVENT = {
    "ts": Kind.TIME,
    "alert": Kind.TEXT,
    "state": Kind.TEXT,
    "since": Kind.TIME,
    "reason": Kind.TEXT,
}
KEY_COLUMN = "alert_key"
"""Each event's key, from column to value. It is made only for a node that names it."""
RECORDING_COLUMN = "recording"
_LEFT_BEHIND = ("window_start", "window_end", "window_index", "partial")
# A live window closes up to a second late, and the next one may be as late again.
_SLACK_SECONDS = 2


@component("alert")
class Alert(OperatorSpec):
    """Gives an event when a condition on results has held for some windows, and when it stops.

    Each key is watched on its own. An event has `ts`, `alert` (this node's name), `state` (`firing`
    or `resolved`), `since`, `reason`, and the key and results of the row that decided it.
    """

    passes_columns: ClassVar[bool] = False

    when: str = option(
        "The condition, such as `latency.p99.lower > 200ms`.", kw_only=False, tunable=True
    )
    windows: int = option(
        "How many windows in a row it must hold for.", default=1, ge=1, tunable=True
    )
    resolve_after: int = option(
        "How many windows in a row it must not hold for. A key with no row counts.",
        default=1,
        ge=1,
        tunable=True,
    )
    by: Names | None = option(
        "The columns that make a key. By default, those of the input.", default=None, column=KEYS
    )
    max_keys: int = option(
        "The most keys that are pending or firing at once.",
        default=10_000,
        ge=1,
        le=1_000_000,
        tunable=True,
    )
    record: bool = option(
        "Give each event `recording`, the file to which a `pcap` sink writes its packets.",
        default=False,
        tunable=True,
    )

    def check(self) -> None:
        Expression(self.when, "when")

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from Expression(self.when, "when").uses()

    def needs(self, wanted: Wanted) -> Wanted:
        return super().needs(wanted) | Wanted(everything=True)

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        if len(inputs) > 1:
            problem = "an alert follows the windows of one input. Give each its own alert."
            raise OptionError("input", problem)

    def columns(self, incoming: Schema) -> Schema:
        if not (holds_results(incoming) or incoming.open):
            raise OptionError("input", "an alert watches results. Put an aggregate before it.")
        Expression(self.when, "when").check_condition(incoming)
        kinds = _EVENT | _carried(dict(incoming.kinds))
        if self.record:
            kinds[RECORDING_COLUMN] = Kind.TEXT
        hidden = {KEY_COLUMN: Kind.NESTED} if KEY_COLUMN not in kinds else {}
        return Schema(kinds | hidden, open=incoming.open, on_demand=frozenset(hidden))

    def build(self, context: Context) -> Operator:
        keys = Schema.union(context.inputs.values()).keys
        return Alerting(self, context, list(keys) if self.by is None else as_list(self.by))


@dataclass
class _Watch:
    """A key whose condition holds, or whose alert has not yet resolved."""

    since: int | None
    streak: int = 0
    """Windows in a row that argue for a change: held if it is pending, not held if it is firing."""
    firing: bool = False
    seen: bool = True
    """Whether it has a row in the current window."""
    key: Batch | None = None
    """Once it is firing, its key as one row, for the event that says it has gone."""


class _Event(NamedTuple):
    time: int | None
    state: str
    since: int | None
    reason: str


class Alerting(Operator):
    def __init__(self, options: Alert, context: Context, keys: list[str]) -> None:
        self._options = options
        self._context = context
        self._condition = Expression(options.when)
        self._keys = [*keys, "overflow"]
        self._watches: dict[tuple[Any, ...], _Watch] = {}
        self._place: int | None = None  # the current window's index, or else its end
        self._earlier: int | None = None  # the last window, if it was before the current one
        self._step = 0  # the least distance between two places: a longer one skips empty windows
        self._end: int | None = None
        self._seconds: float | None = None
        self._settled = True
        self._last_heard = 0.0

    def process(self, batch: Batch) -> Output:
        self._last_heard = self._context.now
        partial = truth("partial", batch.get("partial"))[0]
        counted = "window_index" in batch
        places = batch["window_index"] if counted else batch.get("window_end").as_times()
        changes = (np.flatnonzero(np.diff(places.values) | np.diff(partial)) + 1).tolist()
        for start, end in pairwise([0, *changes, len(batch)] if len(batch) else []):
            rows = batch.take(slice(start, end))
            place = None if places.is_missing()[start] else int(places.values[start])
            is_late = place is not None and self._is_late(place)
            if place is not None and not is_late:
                yield from self._move_to(place, rows, counted, watched=not partial[start])
            if partial[start]:
                # Part of a window would look like a fall in traffic, and a missing key like a cure.
                self._context.tally.drop("partial_window", len(rows))
                self._settled |= not is_late
            elif is_late:
                self._context.tally.drop("late", len(rows))
                self._context.warn("rows of an earlier window are dropped", once=True)
            else:
                yield from self._judge(rows)

    def tick(self) -> Output:
        """All of a window's rows come between two ticks."""
        yield from self._settle()
        if self._seconds is not None and self._end is not None:
            silence = self._context.now - self._last_heard
            if silence > (self._options.resolve_after + 1) * self._seconds + _SLACK_SECONDS:
                yield from self._miss(self._options.resolve_after, list(self._watches), self._step)

    def flush(self, interrupted: bool) -> Output:
        """What is firing stays so: the end of the input is no sign that the trouble is over."""
        return self._settle()

    def retire(self) -> Output:
        """Nothing would ever resolve what is firing now."""
        yield from self._settle()
        if rows := self._about_firing("resolved", "removed"):
            self._context.tally.produced += len(rows)
            yield rows

    def note_reset(self) -> None:
        self._place, self._step, self._seconds, self._settled = None, 0, None, True

    def standing(self) -> Batch:
        return self._about_firing("firing", self._options.when)

    def gauges(self) -> dict[str, Any]:
        firing = sum(watch.firing for watch in self._watches.values())
        return {"firing": firing, "pending": len(self._watches) - firing}

    def save(self) -> State:
        return {
            "window": [self._place, self._step, self._end, self._seconds, self._settled],
            "watches": [[key, *vars(watch).values()] for key, watch in self._watches.items()],
        }

    def restore(self, state: State) -> None:
        self._place, self._step, self._end, self._seconds, self._settled = state["window"]
        self._watches = {tuple(key): _Watch(*rest) for key, *rest in state["watches"]}
        numbers = [self._place or 0, self._step + 0, self._end or 0, self._seconds or 0]
        for watch in self._watches.values():
            numbers += [watch.since or 0, watch.streak + 0]
            if watch.firing and not (isinstance(watch.key, Batch) and len(watch.key) == 1):
                raise ValueError("a firing alert has no key")
        if not all(isinstance(each, int | float) and abs(each) < 2**63 for each in numbers):
            raise ValueError("an alert's time or count is not a number")

    def _is_late(self, place: int) -> bool:
        """Two earlier windows in a row, on a live stream, mean that time has stepped back."""
        if self._place is not None and place < self._place:
            if not (self._context.live and self._earlier is not None and self._earlier < place):
                self._earlier = place
                return True
            self._place = None
        self._earlier = None
        return False

    def _move_to(self, place: int, rows: Batch, counted: bool, watched: bool) -> Output:
        """Windows skipped before one that was not `watched` whole may not have been empty."""
        if place == self._place:
            return
        yield from self._settle()
        start, end = _time(rows, "window_start"), _time(rows, "window_end")
        size = 1 if counted else None if start is None or end is None else max(1, end - start)
        distance = None if self._place is None else place - self._place
        self._step = min(filter(None, (self._step, size, distance)), default=0)
        if watched and distance and (skipped := distance // self._step - 1):
            yield from self._miss(skipped, list(self._watches), 0 if counted else self._step)
        self._place, self._end, self._settled = place, end, False
        self._seconds = None if counted or size is None else size / SECOND
        for watch in self._watches.values():
            watch.seen = False

    def _settle(self) -> Output:
        """The current window has no more rows."""
        if not self._settled:
            self._settled = True
            yield from self._miss(1, [key for key, each in self._watches.items() if not each.seen])

    def _miss(self, windows: int, keys: list[tuple[Any, ...]], step: int = 0) -> Output:
        """These keys had no row in `windows` windows, each `step` later than the one before."""
        gone, events, needed = [], [], self._options.resolve_after
        for key in keys:
            watch = self._watches[key]
            if watch.firing and watch.streak + windows < needed:
                watch.streak += windows
                continue
            del self._watches[key]
            if watch.key is not None:
                time = self._end and self._end + (needed - watch.streak) * step
                gone.append(watch.key)
                events.append(_Event(time, "resolved", watch.since, "no_data"))
        if gone:
            yield self._announce(events, Batch.concat(gone))

    def _judge(self, rows: Batch) -> Output:
        self._context.tally.absorbed += len(rows)
        verdicts = self._condition.evaluate(rows)
        holds, unknown = truth("when", verdicts)[0], verdicts.is_missing()
        self._context.tally.note("undecided", int(unknown.sum()))
        if not self._watches and not holds.any():
            return
        start, changed, events = _time(rows, "window_start"), [], []
        keys = zip(*(_key_values(rows.get(name)) for name in self._keys), strict=True)
        for row, (key, held) in enumerate(zip(map(_comparable, keys), holds.tolist(), strict=True)):
            watch = self._watches.get(key) or (self._begin(key, start) if held else None)
            if watch and self._advance(key, watch, held):
                watch.key = watch.key or rows.select(self._keys).take(np.array([row]))
                changed.append(row)
                reason = self._options.when if held else "no_data" if unknown[row] else "cleared"
                state = "firing" if held else "resolved"
                events.append(_Event(self._end, state, watch.since, reason))
        if changed:
            yield self._announce(events, rows.take(np.array(changed)))

    def _begin(self, key: tuple[Any, ...], start: int | None) -> _Watch | None:
        if len(self._watches) < self._options.max_keys:
            return self._watches.setdefault(key, _Watch(start))
        self._context.tally.note("unwatched")
        self._context.warn("the condition holds for more than max_keys keys. The rest wait.")
        return None

    def _advance(self, key: tuple[Any, ...], watch: _Watch, held: bool) -> bool:
        """Whether this window fires or resolves it."""
        watch.seen = True
        watch.streak = 0 if held == watch.firing else watch.streak + 1
        needed = self._options.resolve_after if watch.firing else self._options.windows
        if changes := watch.streak >= needed:
            watch.firing, watch.streak = held, 0
        if not (held or watch.firing):
            del self._watches[key]
        return changes

    def _about_firing(self, state: str, reason: str) -> Batch:
        firing = [(each.key, each.since) for each in self._watches.values() if each.key is not None]
        if not firing:
            return Batch()
        events = [_Event(self._end, state, since, reason) for _, since in firing]
        return self._as_rows(events, Batch.concat([key for key, _ in firing]))

    def _announce(self, events: list[_Event], rows: Batch) -> Batch:
        self._context.tally.produced += len(events)
        return self._as_rows(events, rows)

    def _as_rows(self, events: list[_Event], rows: Batch) -> Batch:
        times, states, starts, reasons = map(list, zip(*events, strict=True))
        names = [self._context.name] * len(events)
        values = _times(times), names, states, _times(starts), reasons
        own = dict(zip(_EVENT, values, strict=True))
        columns = own | _carried(rows.columns)
        if KEY_COLUMN in self._context.wanted.names and KEY_COLUMN not in columns:
            keys = zip(*(rows.get(name).to_list() for name in self._keys), strict=True)
            named = [dict(zip(self._keys, key, strict=True)) for key in keys]
            columns[KEY_COLUMN] = Column(Kind.NESTED, object_array(named))
        if self._options.record:
            parts = (_key_values(rows.get(name)) for name in self._keys)
            columns[RECORDING_COLUMN] = list(
                map(_recording, zip(names, starts, *parts, strict=True))
            )
        return Batch(columns)


def _recording(identity: tuple[Any, ...]) -> str:
    """A hash, because a key is text from the wire."""
    return f"alert-{blake2b(ascii(identity).encode(), digest_size=10).hexdigest()}.pcapng"


def _carried(columns: dict[str, Any]) -> dict[str, Any]:
    """An input's own `state`, say, goes on as `input_state`."""
    return {
        f"input_{name}" if name in _EVENT else name: column
        for name, column in columns.items()
        if name not in _LEFT_BEHIND
    }


def _key_values(column: Column) -> list[Any]:
    """A key that was a number before its field turned to text is still the same key."""
    if not isinstance(column, MixedText):
        return column.to_list()
    pairs = zip(column.numbers.to_list(), column.to_list(), strict=True)
    return [text if number is None else number for number, text in pairs]


def _comparable(key: tuple[Any, ...]) -> tuple[Any, ...]:
    """NaN equals nothing, not even itself."""
    return tuple(part if part == part else None for part in key)


def _time(rows: Batch, name: str) -> int | None:
    column = rows.get(name)[:1].as_times()
    return None if column.is_missing()[0] else int(column.values[0])


def _times(times: list[int | None]) -> Column:
    known = np.array([min(time or 0, 2**63 - 1) for time in times], np.int64)
    return Column(Kind.TIME, known, np.array([time is None for time in times]))


alert = Pipable(Alert)
