"""Finds the field that holds a record's time, and reads it."""

import re
import time
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.batch.times import DAY, SECOND
from streampipe.component.parser import Rules
from streampipe.formats.text._cells import Cells
from streampipe.formats.text._texts import ANYTHING
from streampipe.formats.text._times import read_times
from streampipe.formats.text.fields import GOOD, MISSING, WRONG, ZONELESS, encode

USUAL_NAMES = (
    *("ts", "timestamp", "@timestamp", "time", "_time", "event_time", "datetime", "date_time"),
    *("time_iso8601", "time_local", "date", "start_time", "msec", "@t", "t.$date", "asctime"),
    *("eventtime", "log_time", "logged_at", "edgestarttimestamp", "frame.time_epoch"),
)
CLOCK_NAMES = ("time", "time_of_day", "uhrzeit", "zeit", "heure", "hora", "ora", "tijd")
"""Of a field with the time of day, beside one that has only the date."""
_CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-][\d:]+)?", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"(?<![\w.])(?:\d{4}:|\d\dT)?\d\d?:\d\d:\d\d(?![:\d])|\d\dT\d\d:\d\d")
_YEAR = re.compile(r"(?<![\d.])(19|20)\d\d(?!\d)")
_NAMED_ZONE = re.compile(r"(?<=[\dMm] )(?!AM|PM|UTC|GMT)[A-Z]{2,4}T\b")
_EPOCH = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?")
_SPREADSHEET_DAY = re.compile(r"4\d{4}([.,]\d+)?")  # from 2009 to 2036
_TIME_WORD = re.compile(r"(?i)time|date|stamp|epoch|when|(^|[._])(ts|at|t)$")
_UNIT_DIGITS = {None: -1, "s": 9, "ms": 6, "us": 3, "ns": 0}
# A field called "time" often holds a duration. Only a date after 1980 passes for the event's time.
EARLIEST_LIKELY = 315_532_800 * SECOND
# Every zone's offset changes on a quarter of an hour.
_QUARTER = 900 * SECOND
_LONGEST_TIME = 48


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


def is_date(text: str) -> bool:
    """Whether it is meant as a full date, be it readable or not."""
    from streampipe.formats.text.dates import is_ambiguous

    short = len(text) <= _LONGEST_TIME
    return is_ambiguous(text) or bool(short and _YEAR.search(text) and _TIME_OF_DAY.search(text))


def overlooked_time(records: list[dict[str, str]]) -> str | None:
    """Advice, if records that were given no time seem to have one."""
    usual = candidates({name for record in records for name in record})
    for name in usual:
        texts = [record[name] for record in records if record.get(name)]
        if texts and all(map(_SPREADSHEET_DAY.fullmatch, texts)):
            return f'If "{name}" ({texts[0]}) is a spreadsheet\'s count of days, save it as a date'
    for name, text in (each for record in records[:4] for each in record.items()):
        if _may_be_time(name, text):
            unread = "time_zone" if _NAMED_ZONE.search(text) else "time_format"
            cure = unread if name in usual else f"time: {name}"
            return f'If "{name}" ({text}) is its own time, set {cure}'
    return None


def _may_be_time(name: str, text: str) -> bool:
    if _EPOCH.fullmatch(text):
        return bool(_TIME_WORD.search(name))
    if len(text) > _LONGEST_TIME or text.replace(".", "", 1).isdigit():
        return False
    if _TIME_WORD.search(name):
        return bool(_TIME_OF_DAY.search(text) or _YEAR.search(text) or is_date(text))
    return ":" in text and is_date(text)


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
    read_times(cells, times, outcomes, _UNIT_DIGITS[rules.time_unit], _latest(rules) // SECOND)
    if rules.time_format:
        outcomes[(outcomes == GOOD) | (outcomes == ZONELESS)] = WRONG
    if clocks is None and not np.count_nonzero(outcomes):
        return times, outcomes
    if len(others := np.flatnonzero(outcomes == WRONG)):
        codes, dictionary, _ = encode(cells, ANYTHING)
        entries, places = np.unique(codes[others], return_inverse=True)
        spellings = dictionary.spelled_out(entries).strings()
        found = np.array([_read_spelled(text, rules) for text in spellings], np.int64)
        times[others], outcomes[others] = found[places].T
    if clocks is not None:
        _add_clocks(times, outcomes, clocks)
    zoneless = outcomes == ZONELESS
    if rules.time_zone:
        times[zoneless] = from_wall_clock(times[zoneless], rules.time_zone)
    outcomes[zoneless] = GOOD
    return times, outcomes


def _latest(rules: Rules) -> int:
    """The latest that a time with no year can be. The margin is for zones and for fast clocks."""
    return (rules.written or time.time_ns()) + 2 * DAY


def _read_spelled(text: str, rules: Rules) -> tuple[int, int]:
    """The time and the outcome. A zone's abbreviation is read only if `time_zone` uses it."""
    from streampipe.formats.text.dates import read_date_up_to

    latest = _latest(rules)
    if moment := read_date_up_to(latest, text, rules.time_format):
        return moment[0], GOOD if moment[1] else ZONELESS
    named = _NAMED_ZONE.search(text[: 2 * _LONGEST_TIME]) if rules.time_zone else None
    if named and (
        moment := read_date_up_to(latest, text.replace(f" {named[0]}", ""), rules.time_format)
    ):
        from zoneinfo import ZoneInfo

        epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(rules.time_zone or ""))
        wall = epoch + timedelta(seconds=moment[0] // SECOND)
        for local in (wall, wall.replace(fold=1)):
            if local.tzname() == named[0] and (offset := local.utcoffset()) is not None:
                return moment[0] - int(offset.total_seconds()) * SECOND, GOOD
    return 0, WRONG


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
    if is_date(spelling) and (named := _NAMED_ZONE.search(spelling)):
        return (
            f"{problem}, which is not a time without its zone: {named[0]} is only an abbreviation. "
            "Set time_zone to the place that uses it, such as America/Los_Angeles for PST"
        )
    return f"{problem}, which is not a time in a known form. time_format can describe another"
