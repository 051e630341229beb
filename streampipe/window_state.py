"""One closed window of one aggregate, as bytes that say what they are and can be merged.

Inside the envelope: a 32-bit length, that much JSON for the heading, and then the packed pane.
"""

from __future__ import annotations

import json
import struct
import zlib
from dataclasses import dataclass, field, fields
from typing import Any

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import INT64_MAX, object_array
from streampipe.batch.times import time_text
from streampipe.envelope import OVERHEAD, seal, unseal
from streampipe.errors import InputError

TAG, VERSION = b"WNDW", 2
MAX_BYTES = 1 << 30
MAX_NAME = 253
_MAX_HEADING = 1 << 20
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class WindowState:
    definition: dict[str, Any]
    """The aggregate's `window`, `by` and `metrics`. States merge only if theirs are equal."""
    max_keys: int
    window: tuple[int, int] | None
    """Its start and end, or None for the whole stream."""
    span: tuple[int, int] | None
    """Of a whole stream, the earliest and the latest time, if a metric needs them."""
    records: int
    partial: bool
    run: str
    """Drawn at random when the aggregate first starts, and kept in its checkpoints."""
    round: int
    """Goes up whenever that run may close a window again, with other records in it."""
    probe: str
    """A name for people. It has no part in telling states apart."""
    pane: bytes = field(repr=False)

    @property
    def identity(self) -> str:
        """Two states of one window with one identity are copies, and only one may count."""
        return f"{self.run}/{self.round}"

    @property
    def rank(self) -> tuple[int, int, int]:
        """The lowest merges first, and of copies it is the one to keep: that with most records.

        It depends only on the content, so the order of arrival never shows in a result.
        """
        return -self.max_keys, -self.records, zlib.crc32(self.pane)

    def __str__(self) -> str:
        which = f"the window at {time_text(clamped(self.window[0]))}" if self.window else ""
        return f"the state of {which or 'the whole stream'}" + (
            f' from "{self.probe}"' if self.probe else ""
        )

    def to_bytes(self) -> bytes:
        heading = json.dumps({name: getattr(self, name) for name in _HEADING}).encode()
        if (size := OVERHEAD + _LENGTH.size + len(heading) + len(self.pane)) > MAX_BYTES:
            raise InputError(
                f"{self} has {size:,} bytes, and the most is {MAX_BYTES:,}. "
                "Lower max_keys, or the size of the sketches."
            )
        return seal(TAG, VERSION, b"".join([_LENGTH.pack(len(heading)), heading, self.pane]))

    @staticmethod
    def from_bytes(data: bytes) -> WindowState:
        """Checks all but the definition and the pane, which take an aggregate to understand."""
        _, payload = unseal(data, TAG, VERSION, "window state")
        try:
            end = _LENGTH.size + _LENGTH.unpack_from(payload)[0]
            if end > min(len(payload), _MAX_HEADING):
                raise ValueError("its heading is too long")
            heading = json.loads(payload[_LENGTH.size : end])
            if not isinstance(heading, dict):
                raise ValueError("it has no heading")
            for name, is_valid in _HEADING.items():
                if name not in heading or not is_valid(heading[name]):
                    raise ValueError(f"its {name} is not valid")
        except (ValueError, RecursionError, struct.error) as error:
            raise InputError(f"the stored window state is damaged: {error}") from None
        heading |= {name: heading[name] and tuple(heading[name]) for name in ("window", "span")}
        heading["pane"] = payload[end:]
        return WindowState(**{each.name: heading[each.name] for each in fields(WindowState)})


def state_column(states: list[bytes]) -> Batch:
    return Batch({"state": Column(Kind.BYTES, object_array(states))})


def clamped(time: int) -> int:
    """A window may reach a little past the times that 64 bits hold."""
    return min(max(time, -INT64_MAX), INT64_MAX)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= INT64_MAX


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and len(value) <= MAX_NAME and value.isprintable()


def _is_stretch(value: Any) -> bool:
    match value:
        case [int(start), int(end)]:
            return -(2**64) < start <= end < 2**64
    return value is None


_HEADING = {
    "definition": lambda value: isinstance(value, dict),
    "max_keys": lambda value: _is_count(value) and 1 <= value <= 1 << 26,
    "window": _is_stretch,
    "span": _is_stretch,
    "records": _is_count,
    "partial": lambda value: type(value) is bool,
    "run": _is_name,
    "round": _is_count,
    "probe": _is_name,
}
