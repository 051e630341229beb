"""Merges the states of one window. They come from elsewhere, so nothing in them is trusted."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from streampipe.batch import Batch, Kind
from streampipe.batch.column import MixedText
from streampipe.batch.kinds import KEYS, common_kind
from streampipe.batch.times import SECOND
from streampipe.component import Context, Output, State
from streampipe.component.state import unpack
from streampipe.component.validation import validate
from streampipe.errors import InputError, explain
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.operators.windows.background import Steps, Task
from streampipe.operators.windows.pane import Pane, window_columns
from streampipe.operators.windows.states import StateWriter
from streampipe.window_state import WindowState

_ENTRY_BYTES = 8
_KEY_KINDS = KEYS | {Kind.UNKNOWN}
_DAMAGE = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError)


class MergedWindow:
    """Starts empty, with the window and the definition of `first`, which is still to be added."""

    def __init__(self, first: WindowState, context: Context) -> None:
        self.partial = False
        self._first = first
        self._span: tuple[int, ...] = ()
        self._plan = replace(aggregate_of(first).plan(context), max_keys=first.max_keys)
        self._kinds = dict.fromkeys(self._plan.by, Kind.UNKNOWN)
        self.pane = Pane(self._plan)

    def add(self, state: WindowState, careful: bool = False) -> None:
        """Raises `InputError` if the state cannot be merged.

        The window is then spoiled, unless it was `careful`, which costs a copy of it.
        """
        pane = self.checked_pane(state)
        try:
            kinds = {name: self._common_kind(name, pane.keys) for name in self._kinds}
            if careful or pane.overflowed:
                self.pane = Pane.merged(self._plan, [self.pane, pane])
            else:
                self.pane.absorb(pane)
            self._kinds = kinds
        except _DAMAGE as error:
            raise InputError(f"{state} cannot be merged: {explain(error)}") from None
        self.partial |= state.partial
        if times := (*self._span, *(state.span or ())):
            self._span = min(times), max(times)

    def checked_pane(self, state: WindowState) -> Pane:
        try:
            return self._restored(state, unpack(state.pane))
        except _DAMAGE as error:
            raise InputError(f"{state} is damaged: {explain(error)}") from None

    def adding(self, state: WindowState, careful: bool) -> Steps[None]:
        """`add`, with pauses if it takes long."""
        long = self._plan.is_long(self.pane.entries + len(state.pane) // _ENTRY_BYTES)
        return Task(partial(self.add, state, careful), long).steps()

    def rows(self) -> Iterator[Batch]:
        """Some of the batches may be empty."""
        window = self._first.window
        start, end = window or self._span or (0, 0)
        columns = window_columns(start, end) if window else {}
        return self.pane.results(columns, (end - start) / SECOND, self.partial)

    def as_state(self, writer: StateWriter) -> Output:
        span = (self._span[0], self._span[1]) if self._span else None
        writer.describe(self._first.definition, self._first.max_keys)
        return writer.write(self.pane, window=self._first.window, span=span, partial=self.partial)

    def _restored(self, state: WindowState, saved: State) -> Pane:
        keys = saved["keys"] if self._plan.by else Batch()
        if not isinstance(keys, Batch) or len(keys) > state.max_keys:
            raise InputError("its keys are not valid")
        # Restoring makes a sketch for each key, and a few bytes must not ask for millions.
        if len(keys) * len(self._plan.metrics) > len(state.pane):
            raise InputError("it has more keys than its metrics have entries")
        if len(keys) and any(keys.get(name).kind not in _KEY_KINDS for name in self._plan.by):
            raise InputError("its keys are not valid")
        if saved["waiting"] or type(saved["records"]) is not int:
            raise InputError("its window was not closed")
        pane = Pane.restored(self._plan, saved, closed=True)
        if pane.records != state.records:
            raise InputError("its parts do not agree with each other")
        return pane

    def _common_kind(self, name: str, keys: Batch) -> Kind:
        column = keys.get(name)
        kinds = {
            self._kinds[name],
            (column.numbers if isinstance(column, MixedText) else column).kind,
        }
        if kinds != {Kind.ADDRESS, Kind.TEXT}:  # which would give one address two rows
            try:
                return common_kind(kinds)
            except InputError:
                pass
        ours, theirs = self._kinds[name].value, keys.get(name).kind.value
        raise InputError(f'its key "{name}" holds {theirs}, and that of the others holds {ours}')


def aggregate_of(state: WindowState) -> Aggregate:
    """The aggregate that a state says it came from. Raises `InputError` if there can be none."""
    try:
        aggregate = _aggregate(json.dumps(state.definition))
    except _DAMAGE as error:
        raise InputError(
            f"{state} has a definition that cannot be used: {explain(error)}"
        ) from None
    timing = aggregate.windowing.timing() if aggregate.windowing else None
    start, end = state.window or (None, None)
    if timing is None:
        fits = start is None
    else:
        fits = start is not None and end == start + timing.size and start % timing.slide == 0
    if not fits:
        raise InputError(f"{state} is damaged: its window is not one that its definition has")
    return aggregate


def check_alike(state: WindowState, definition: dict[str, Any], other_name: str) -> None:
    """Raises `InputError`, which names the first difference, unless the two can be merged."""
    if state.definition != definition:
        aggregate_of(state)
        difference = _difference(state.definition, definition, ())
        raise InputError(f"{state} cannot be merged with {other_name}: {difference}")


@lru_cache(maxsize=16)
def _aggregate(definition: str) -> Aggregate:
    given = json.loads(definition)
    if (window := given["window"]) is not None:
        window = {name: f"{window[name]:d}ns" for name in ("size", "slide")}
    aggregate = validate(
        Aggregate, {"window": window, "by": given["by"], "metrics": given["metrics"]}
    )
    aggregate.check_side("state")
    return aggregate


def _difference(ours: Any, theirs: Any, path: tuple[str, ...]) -> str:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for name in ours | theirs:
            if ours.get(name) != theirs.get(name):
                return _difference(ours.get(name), theirs.get(name), (*path, name))
    here, there = (_shown(value, path) for value in (ours, theirs))
    return f"{'.'.join(path)} is {here} in this one, and {there} in that"


def _shown(value: Any, path: tuple[str, ...]) -> str:
    if path == ("window",) and value is not None:
        return _shown(value["size"], ("window", "size"))
    if path[:1] == ("window",):
        return "the whole stream" if value is None else f"{value / SECOND:g}s"
    return "not given" if value is None else f"{json.dumps(value):.80}"
