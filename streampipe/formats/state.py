"""The `state` format."""

import re

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import object_array
from streampipe.component import Context, State, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Messages, Parser, Rejected, Rules
from streampipe.envelope import HEADER, MAGIC, OVERHEAD
from streampipe.errors import InputError
from streampipe.window_state import MAX_BYTES, TAG, WindowState, clamped, state_column

_OPENING = MAGIC + TAG
_NEXT_OPENING = re.compile(re.escape(_OPENING))
_COLUMNS = {"ts": Kind.TIME, "probe": Kind.TEXT, "records": Kind.INTEGER, "state": Kind.BYTES}


@component("state")
class StateFormat(FormatSpec):
    """What a `state` sink writes, for a `merge`. A state is a record, timed at its end."""

    def columns(self) -> Schema:
        return Schema(_COLUMNS)

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return StateParser(context, origin, rules)


class StateParser(Parser):
    """After damage it looks for the next state's opening, so one bad state costs no other."""

    def __init__(self, context: Context, origin: str, rules: Rules | None = None) -> None:
        super().__init__(context, origin, rules)
        self._offset = 0
        self._searching = False

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        if not self._offset and not _OPENING.startswith(data[: len(_OPENING)]):
            raise InputError(f"{self.origin} does not hold states, which a state sink writes")
        found, at = [], 0
        while at < len(data):
            if self._searching:
                if (opening := _NEXT_OPENING.search(data, at)) is None:
                    at = len(data) if final else max(at, len(data) - len(_OPENING))
                    break
                at, self._searching = opening.start(), False
            try:
                if (stored := _first_of(data[at:], final)) is None:
                    break
                found.append((WindowState.from_bytes(stored), stored))
                at += len(stored)
            except InputError as error:
                self._refuse(f"{self.origin}, byte {self._offset + at:,}", error)
                at, self._searching = at + 1, True
        self._offset += at
        return _records(found), at

    def parse_messages(self, messages: Messages) -> Batch:
        found = []
        for index in range(len(messages)):
            stored = bytes(messages[index])
            try:
                found.append((WindowState.from_bytes(stored), stored))
            except InputError as error:
                self._refuse(self.place_of(messages, index), error)
        return _records(found)

    def save(self) -> State:
        return [self._offset, self._searching]

    def restore(self, state: State) -> None:
        self._offset, self._searching = int(state[0]), bool(state[1])

    def _refuse(self, place: str, error: InputError) -> None:
        self.reject("bad_state", 1, lambda _: Rejected(place, str(error)))


def _first_of(data: memoryview, final: bool) -> bytes | None:
    """The state with which `data` begins, or None if the rest of it is still to come."""
    size = OVERHEAD
    if len(data) >= HEADER.size:
        magic, tag, _, length = HEADER.unpack_from(data)
        if magic + tag != _OPENING:
            raise InputError("these bytes are not a window state")
        if (size := length + OVERHEAD) > MAX_BYTES:
            raise InputError(f"a state claims {size:,} bytes, and the most is {MAX_BYTES:,}")
    if len(data) >= size:
        return bytes(data[:size])
    if final:
        raise InputError(f"the last state is cut short after {len(data):,} bytes")
    return None


def _records(found: list[tuple[WindowState, bytes]]) -> Batch:
    states = [state for state, _ in found]
    ends = np.array([clamped(each.window[1]) if each.window else 0 for each in states], np.int64)
    return Batch(
        {
            "ts": Column(Kind.TIME, ends, np.array([not each.window for each in states], np.bool_)),
            "probe": Column(Kind.TEXT, object_array([each.probe for each in states])),
            "records": Column(Kind.INTEGER, np.array([each.records for each in states], np.int64)),
            **state_column([stored for _, stored in found]).columns,
        }
    )
