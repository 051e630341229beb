"""Times as people type them: 02:10, yesterday 14:00, -2h, or a full date. They are local times."""

import re
import time
from datetime import datetime, timedelta
from typing import TypeAlias

from streampipe.batch.times import DAY, SECOND, from_datetime, time_text
from streampipe.component import nanoseconds
from streampipe.component.context import log
from streampipe.errors import ConfigError
from streampipe.formats.text.dates import read_date

Moment: TypeAlias = str | float | datetime

_AGO = re.compile(r"(?:now *)?-(.+)|(.+) ago")
_CLOCK = re.compile(r"(today|yesterday)? *(?:(\d\d?):(\d\d)(?::(\d\d))?)?")
_EPOCH = re.compile(r"\d{9,10}(\.\d+)?")
# Past this age a history is taken to be of an old capture, for which the present means nothing.
_CURRENT = 2 * DAY


def read_range(start: Moment | None, end: Moment | None, first: int, last: int) -> tuple[int, int]:
    """`first` and `last` are the history's own ends, and the defaults."""
    now = time.time_ns()
    if last < now - _CURRENT:
        now = last
        if any(
            isinstance(each, str) and _is_relative(each.strip().lower()) for each in (start, end)
        ):
            log.info("times count from the end of the history, %s", time_text(last))
    begin = first if start is None else _read(start, now, None)
    until = last if end is None else _read(end, now, None if start is None else begin)
    if start is not None and end is not None and begin >= until:
        raise ConfigError(f"the range from {time_text(begin)} to {time_text(until)} is empty")
    return begin, until


def _is_relative(text: str) -> bool:
    return bool(text == "now" or _AGO.fullmatch(text) or _CLOCK.fullmatch(text))


def _read(given: Moment, now: int, after: int | None) -> int:
    try:
        if isinstance(given, datetime):
            return from_datetime(given)
        text = str(given).strip().lower()
        if not isinstance(given, str) or _EPOCH.fullmatch(text):
            return from_datetime(datetime.fromtimestamp(float(given)).astimezone())
        if text == "now":
            return now
        if ago := _AGO.fullmatch(text):
            return now - nanoseconds(ago[1] or ago[2])
        if text and (clock := _CLOCK.fullmatch(text)):
            return _time_of_day(clock, now, after)
        if moment := read_date(given.strip(), None):
            zoneless = datetime(1970, 1, 1) + timedelta(microseconds=moment[0] // 1000)
            return moment[0] if moment[1] else from_datetime(zoneless.astimezone())
    except (ValueError, OverflowError, OSError):
        pass
    raise ConfigError(
        f"{given!r:.60} is not a time. Write it like 02:10, yesterday, -2h or 2026-01-05T02:10:00Z."
    )


def _time_of_day(clock: re.Match[str], now: int, after: int | None) -> int:
    """With no day: the first such time `after` the range's start, or else the latest before now."""
    day, (hour, minute, second) = clock[1], (int(part or 0) for part in clock.groups()[1:])
    near = datetime.fromtimestamp((now if day or after is None else after) // SECOND)
    near = near.replace(hour=hour, minute=minute, second=second)
    before, same, following = (
        from_datetime((near + timedelta(n)).astimezone()) for n in (-1, 0, 1)
    )
    if day:
        return same if day == "today" else before
    if after is None:
        return same if same <= now else before
    return same if same > after else following
