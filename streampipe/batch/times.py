"""Times as integer nanoseconds since the epoch, to and from the forms that people write."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from streampipe.batch import _times
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array, Mask

SECOND = 1_000_000_000
DAY = 86400 * SECOND
NANOSECONDS_IN = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")


def time_text(nanoseconds: int) -> str:
    """RFC 3339 in UTC, with 0, 3, 6 or 9 decimals."""
    return _times.time_text(min(max(nanoseconds, INT64_MIN), INT64_MAX))


def time_texts(times: Array) -> list[str]:
    return _times.time_texts(times.astype(np.int64, copy=False))


def from_datetime(moment: datetime) -> int:
    """A datetime with no zone is read as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def parse_time(text: str) -> int | None:
    """RFC 3339 or ISO 8601 to the nanosecond. None if it is neither, or outside 1678 to 2262."""
    fraction = _FRACTION.search(text)
    try:
        whole = from_datetime(datetime.fromisoformat(_FRACTION.sub("", text).strip().upper()))
    except (ValueError, OverflowError):
        return None
    time = whole + (int(fraction[1][:9].ljust(9, "0")) if fraction else 0)
    return time if abs(time) < INT64_MAX else None


def from_epoch(numbers: Array, unit: str | None = None) -> tuple[Array, Mask]:
    """Epoch numbers as times, and a mask of those out of range.

    With no `unit`, each number is read in the largest unit that puts it before the year 2262.
    """
    magnitude = np.abs(numbers.astype(np.float64))
    scale = np.full(len(numbers), NANOSECONDS_IN[unit or "ns"])
    if unit is None:
        for candidate in (1_000, 1_000_000, SECOND):
            scale[magnitude < INT64_MAX // candidate] = candidate
    invalid = ~(magnitude < INT64_MAX // scale)
    numbers = np.where(invalid, 0, numbers)
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64) * scale, invalid
    whole = np.floor(numbers)
    # A float holds today's date to a quarter of a microsecond: finer digits are noise.
    step = np.where(magnitude * scale > 1e15, np.minimum(scale, 1000), 1)
    fraction = np.rint((numbers - whole) * scale / step).astype(np.int64) * step
    return whole.astype(np.int64) * scale + fraction, invalid
