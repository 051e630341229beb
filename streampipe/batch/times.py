"""Times as integer nanoseconds since the epoch, to and from the forms that people write."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from streampipe.batch.arrays import INT64_MAX, Array, Mask

SECOND = 1_000_000_000
NANOSECONDS_IN = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")


@lru_cache(maxsize=256)
def _second_text(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()[:19]


def time_text(nanoseconds: int) -> str:
    """RFC 3339 in UTC, with 0, 3, 6 or 9 decimals."""
    seconds, fraction = divmod(nanoseconds, SECOND)
    if not fraction:
        return f"{_second_text(seconds)}Z"
    digits = f"{fraction:09d}".removesuffix("000").removesuffix("000")
    return f"{_second_text(seconds)}.{digits}Z"


def time_texts(times: Array) -> list[str]:
    if len(times) and times.min() == times.max():  # as in every row of one window
        return [time_text(int(times[0]))] * len(times)
    return [time_text(time) for time in times.tolist()]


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
