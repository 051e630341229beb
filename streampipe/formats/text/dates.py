"""Dates as people and programs spell them, beyond RFC 3339."""

import re
from datetime import datetime
from functools import lru_cache
from time import gmtime

from streampipe.batch.arrays import INT64_MAX
from streampipe.batch.times import DAY, SECOND, from_datetime

Moment = tuple[int, bool]
"""Nanoseconds since the epoch, and whether the text named a zone."""

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_FRACTION = re.compile(r"(?<=\d\d:\d\d:\d\d)[.,](\d+)")
_CLOCK = (
    r"(?:(?:,? +|t|:|_| +at +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))?"
    r"(?:[.,](?P<fraction>\d+))?\s*(?P<half>[ap]m)?"
    r" *(?P<utc>z|utc|gmt)?(?:(?P<offset>[+-]\d\d(?::?\d\d)?)(?: \(?[a-z]{3,5}\)?)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DATES = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]+(?P<month>[a-z]+)[-/., ]+(?P<year>\d{4})",
    r"(?P<month>[a-z]+)\.? +(?P<day>\d\d?)(?:st|nd|rd|th)?,? +(?P<year>\d{4})",
]
_SPELLINGS = [re.compile(_WEEKDAY + date + _CLOCK) for date in _DATES] + [
    re.compile(  # as `date` and ctime print it
        _WEEKDAY + r"(?P<month>[a-z]+) +(?P<day>\d\d?)" + _CLOCK + r" +(?P<year>\d{4})"
    ),
    re.compile(
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
        r"(?:[.,](?P<fraction>\d+))?(?P<utc>z)?(?P<offset>[+-]\d\d(?:\d\d)?)?"
    ),
]
_AMBIGUOUS = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")


def read_date(text: str, pattern: str | None) -> Moment | None:
    """By strptime's `pattern`, or else in any spelling that can mean only one time."""
    if len(text) > 100:
        return None
    # Lines that share a second then share the work, and digits past the sixth are kept.
    fraction = _FRACTION.search(text) if pattern is None or "%f" in pattern else None
    if fraction:
        text = f"{text[: fraction.start(1)]}0{text[fraction.end(1) :]}"
    moment = _read_cached(text.strip(), pattern)
    if moment is None:
        return None
    time = moment[0] + (_nanoseconds(fraction[1]) if fraction else 0)
    return (time, moment[1]) if abs(time) < INT64_MAX - DAY else None


def read_date_up_to(latest: int, text: str, pattern: str | None) -> Moment | None:
    """If `pattern` has no year, the date gets the last one that does not put it after `latest`."""
    if not pattern or has_year(pattern):
        return read_date(text, pattern)
    last = gmtime(latest // SECOND).tm_year
    years = range(last, last - 9, -1)  # 29 February may be eight years back
    moments = (read_date(f"{year} {text.strip()}", f"%Y {pattern}") for year in years)
    return next((moment for moment in moments if moment and moment[0] <= latest), None)


def has_year(pattern: str) -> bool:
    return any(code in pattern for code in ("%Y", "%y", "%c"))


def is_ambiguous(text: str) -> bool:
    """Whether it is a date that does not say which number is the month, or which the century."""
    return bool(_AMBIGUOUS.match(text))


@lru_cache(maxsize=1024)
def _read_cached(text: str, pattern: str | None) -> Moment | None:
    try:
        if pattern:
            moment = datetime.strptime(text, pattern)
            return from_datetime(moment), moment.tzinfo is not None or "%Z" in pattern
        found = next(filter(None, (each.fullmatch(text.lower()) for each in _SPELLINGS)), None)
        return found and _from_parts(found.groupdict())
    except (ValueError, OverflowError, KeyError, re.error):
        return None


def _from_parts(parts: dict[str, str | None]) -> Moment:
    year, day, hour, minute, second = (
        int(parts[name] or 0) for name in ("year", "day", "hour", "minute", "second")
    )
    month = parts["month"] or ""
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half == "pm")
    number = int(month) if month.isdigit() else _MONTH_NUMBERS[month]
    time = from_datetime(datetime(year, number, day, hour, minute, second))
    if offset := parts["offset"]:
        shift = datetime.strptime(offset.replace(":", "").ljust(5, "0"), "%z").utcoffset()
        time -= int(shift.total_seconds()) * SECOND if shift else 0
    return time + _nanoseconds(parts["fraction"] or ""), bool(offset or parts["utc"])


def _nanoseconds(decimals: str) -> int:
    return int(decimals[:9].ljust(9, "0"))
