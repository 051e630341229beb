"""Turns closed windows into states, for the side output `state`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from streampipe.component import Context, Output, Side, State
from streampipe.component.options import Options
from streampipe.component.state import pack
from streampipe.operators.windows.pane import Pane
from streampipe.window_state import WindowState, state_column


class StateWriter:
    """Signs each state so that a copy is known for one, even if it is made after a crash.

    A checkpoint is saved before the first record is read, so a resumed run has the same `run`.
    """

    def __init__(self, context: Context, replaces_rows: bool = False) -> None:
        self.replaces_rows = replaces_rows
        self._definition: dict[str, Any] = {}
        self._max_keys = 1
        self._context = context
        self._run = os.urandom(16).hex()
        self._round = 0

    def describe(self, definition: dict[str, Any], max_keys: int) -> StateWriter:
        """Say what the panes that follow hold."""
        self._definition, self._max_keys = definition, max_keys
        return self

    def write(
        self,
        pane: Pane,
        *,
        window: tuple[int, int] | None = None,
        span: tuple[int, int] | None = None,
        partial: bool,
    ) -> Output:
        """Its state, after any pauses."""

        def stored() -> bytes:
            pane.settle()
            return self._state(pane, window, span, partial).to_bytes()

        state = yield from pane.in_background(stored)
        self._context.tally.produced += 1
        yield Side("state", state_column([state]))

    def next_round(self) -> None:
        """From now on, a window that was written before may close again with new records."""
        self._round += 1

    def save(self) -> State:
        return [self._run, self._round]

    def restore(self, state: State) -> None:
        self._run, self._round = str(state[0]), int(state[1])

    def _state(
        self,
        pane: Pane,
        window: tuple[int, int] | None,
        span: tuple[int, int] | None,
        partial: bool,
    ) -> WindowState:
        saved = pane.save()
        keys = 0 if saved["keys"] is None else len(saved["keys"])
        return WindowState(
            definition=self._definition,
            max_keys=max(self._max_keys, keys),  # it may have been lowered since the window opened
            window=window,
            span=span,
            records=pane.records,
            partial=partial,
            run=self._run,
            round=self._round,
            probe="",
            pane=pack(saved),
        )


def plain_definition(definition: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON would give it back, so that a stored definition compares equal to a new one."""
    return dict(_plain(definition))


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=_given))


def _given(value: Any) -> Any:
    """Defaults are left out, so that a release can add an option and still merge old states."""
    if not isinstance(value, Options):
        return dict(value) if isinstance(value, Mapping) else str(value)
    given = {"type": value.type_name} if value.type_name else {}
    for each in fields(value):
        option = _plain(getattr(value, each.name))
        if each.default is MISSING or option != _plain(each.default):
            given[each.name] = option
    return given
