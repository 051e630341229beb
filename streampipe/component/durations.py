"""Lengths of time as people write them: 10s, 250ms, 1h30m, or a number of seconds."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Annotated, Any, TypeAlias

from streampipe.batch.times import DAY, NANOSECONDS_IN, SECOND
from streampipe.component.options import Checked

_UNITS = {
    **NANOSECONDS_IN,
    "µs": 1_000,
    **dict.fromkeys(("", "sec", "secs", "second", "seconds"), SECOND),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60 * SECOND),
    **dict.fromkeys(("h", "hour", "hours"), 3600 * SECOND),
    **dict.fromkeys(("d", "day", "days"), DAY),
}
_PART = re.compile(r"(\d{1,20}(?:\.\d{1,20})?|\.\d{1,20}) *([a-zµ]*) *")
_LONGEST = 3660 * _UNITS["d"]


def nanoseconds(duration: "Duration") -> int:
    """Raises ValueError unless `duration` is between 0 and ten years."""
    total: Fraction | int | None = None
    if isinstance(duration, timedelta):
        total = duration // timedelta(microseconds=1) * 1000
    elif isinstance(duration, str):
        text = duration.strip().lower()
        parts = _PART.findall(text)
        units = [unit for _, unit in parts]
        spelled_out = len(units) == 1 or (units and "" not in units)
        if spelled_out and not _PART.sub("", text) and all(unit in _UNITS for unit in units):
            total = sum(Fraction(number) * _UNITS[unit] for number, unit in parts)
    elif type(duration) in (int, float) and abs(duration) < _LONGEST:
        total = Fraction(str(duration)) * SECOND
    if total is None:
        raise ValueError(
            f"{duration!r} is not a length of time. Write it like 500ms, 10s or 1h30m."
        )
    if not 0 <= total <= _LONGEST:
        raise ValueError(f"{duration!r} is not between 0 and ten years")
    return round(total)


def seconds(duration: "Duration") -> float:
    """A duration in seconds."""
    return nanoseconds(duration) / SECOND


def duration_text(length: int) -> str:
    """Nanoseconds in the form that an option takes, to about three digits: 250ms, 4.5s, 1h30m."""
    if length < SECOND:
        return f"{round(length / 1e6, 3):g}ms"
    if length < 59.95 * SECOND:
        return f"{length / SECOND:.3g}s"
    parts, rest = [], round(length / SECOND)
    for unit in "dhms":
        count, rest = divmod(rest, _UNITS[unit] // SECOND)
        parts.append(f"{count}{unit}" if count else "")
    return "".join(parts)


def rounded_up(length: int) -> int:
    """A round length of time that is comfortably above `length`, to advise as a setting."""
    steps = (SECOND // 10, SECOND, 5 * SECOND, _UNITS["m"], _UNITS["h"])
    step = next((step for step in steps if length < 10 * step), DAY)
    return (length * 11 // 10 // step + 1) * step


def _checked(duration: Any) -> Any:
    nanoseconds(duration)
    return duration


Duration: TypeAlias = Annotated[
    str | float | timedelta, Checked(_checked, {"type": ["string", "number"], "format": "duration"})
]
"""A length of time: text such as `500ms` or `1h30m`, a number of seconds, or a `timedelta`."""
