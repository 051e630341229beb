"""Finds the field that holds a record's time, and reads it."""

import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.batch.times import DAY, SECOND
from streampipe.component.parser import Rules
from streampipe.formats.text._cells import Cells
from streampipe.formats.text._times import read_times
from streampipe.formats.text.fields import GOOD, MISSING, WRONG, ZONELESS

USUAL_NAMES = (
    *("ts", "timestamp", "@timestamp", "time", "_time", "event_time", "datetime", "date_time"),
    *("time_iso8601", "time_local", "date"),
)
CLOCK_NAMES = ("time", "time_of_day", "uhrzeit", "zeit", "heure", "hora", "ora", "tijd")
"""Of a field with the time of day, beside one that has only the date."""
_CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-][\d:]+)?", re.IGNORECASE
)
_UNIT_DIGITS = {None: -1, "s": 9, "ms": 6, "us": 3, "ns": 0}
# A field called "time" often holds a duration. Only a date after 1980 passes for the event's time.
EARLIEST_LIKELY = 315_532_800 * SECOND
# Every zone's offset changes on a quarter of an hour.
_QUARTER = 900 * SECOND


def candidates(names: Iterable[str]) -> list[str]:
    """Those of `names` that usually hold the time, the likeliest first."""
    by_folded = {name.lower(): name for name in names}
    return [by_folded[usual] for usual in USUAL_NAMES if usual in by_folded]


def looks_like_times(name: str, cells: Cells, rules: Rules) -> bool:
    times, outcomes = to_times(cells, rules)
    good, present = outcomes == GOOD, int(np.count_nonzero(outcomes != MISSING))
    if name != "ts" and not rules.time_unit:
        good &= times > EARLIEST_LIKELY
    return int(np.count_nonzero(good)) * 2 >= max(present, 1)


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def clocks_beside(date: str, record: Mapping[str, str], rules: Rules) -> list[str]:
    """If `date` has no time of day, those fields of the `record` that look like one."""
    clocks = [name for name, text in record.items() if is_clock(text)]
    if not clocks or ":" in date:
        return []
    from streampipe.formats.text.dates import read_date

    midnight = read_date(date, rules.time_format)
    return clocks if midnight and not midnight[1] and midnight[0] % DAY == 0 else []


def to_times(cells: Cells, rules: Rules, clocks: Cells | None = None) -> tuple[Array, Array]:
    """The times, and the outcome of each. With `clocks`, the `cells` are only dates."""
    times, outcomes = np.empty(cells.rows, np.int64), np.empty(cells.rows, np.uint8)
    read_times(cells, times, outcomes, _UNIT_DIGITS[rules.time_unit])
    if rules.time_format:
        outcomes[(outcomes == GOOD) | (outcomes == ZONELESS)] = WRONG
    if clocks is None and not np.count_nonzero(outcomes):
        return times, outcomes
    if len(others := np.flatnonzero(outcomes == WRONG)):
        from streampipe.formats.text.dates import read_date

        for row in others.tolist():
            if moment := read_date(cells.spelling(row), rules.time_format):
                times[row], outcomes[row] = moment[0], GOOD if moment[1] else ZONELESS
    if clocks is not None:
        _add_clocks(times, outcomes, clocks)
    zoneless = outcomes == ZONELESS
    if rules.time_zone:
        times[zoneless] = from_wall_clock(times[zoneless], rules.time_zone)
    outcomes[zoneless] = GOOD
    return times, outcomes


def _add_clocks(times: Array, outcomes: Array, clocks: Cells) -> None:
    from streampipe.formats.text.dates import read_date

    for row in np.flatnonzero((outcomes == GOOD) | (outcomes == ZONELESS)).tolist():
        text = clocks.spelling(row)
        clock = read_date(f"1970-01-01 {text}", None) if is_clock(text) else None
        if clock and outcomes[row] == ZONELESS and times[row] % DAY == 0:
            times[row], outcomes[row] = times[row] + clock[0], GOOD if clock[1] else ZONELESS
        else:
            outcomes[row] = WRONG


def from_wall_clock(times: Array, zone_name: str) -> Array:
    """A zone's local times as UTC. An hour that the clocks repeat is read as its first pass."""
    from zoneinfo import ZoneInfo

    epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(zone_name))
    quarters, rows = np.unique(times // _QUARTER, return_inverse=True)
    offsets = [
        ((epoch + timedelta(minutes=15 * quarter)).utcoffset() or timedelta()).total_seconds()
        for quarter in quarters.tolist()
    ]
    shifted: Array = times - np.array(offsets, np.int64)[rows] * SECOND
    return shifted


def time_refusal(name: str, spelling: str, rules: Rules) -> str:
    from streampipe.formats.text.dates import is_ambiguous

    problem = f'"{name}" is {spelling!r:.60}'
    if rules.time_format:
        return f'{problem}, which does not match the time_format "{rules.time_format}"'
    if is_ambiguous(spelling):
        clock = ("", " %H:%M", " %H:%M:%S")[min(spelling.count(":"), 2)]
        examples = f'"%d/%m/%Y{clock}" or "%m/%d/%Y{clock}"'
        return f"{problem}, a form that could be several dates. Set time_format, as in {examples}"
    return f"{problem}, which is not a time in a known form. time_format can describe another"
