"""Finds a time of its own in a record that was given its message's timestamp instead."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import orjson

from streampipe.batch.arrays import Array
from streampipe.batch.times import SECOND, from_epoch, parse_time
from streampipe.formats.text.time_field import EARLIEST_LIKELY

_TIME_NAME = re.compile(r"(?i:time|date|stamp|(^|[._])(ts|at)$)|[a-z](Ts|At)$")
_DATE_AND_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_YEAR = re.compile(r"\b(19|20)\d\d\b")
_LATEST_LIKELY = 4_102_444_800 * SECOND  # the year 2100
_SAMPLE, _DEEPEST = 4, 3


def unread_time(values: Sequence[bytes], stamps: Array, times: Array) -> tuple[int, str] | None:
    """The index of such a JSON message, and the field. Only a few messages are looked at.

    `stamps` are the messages' timestamps, and `times` those that their records came out with.
    """
    for index in np.flatnonzero(np.isin(stamps, times))[:_SAMPLE].tolist():
        try:
            found = dict(_times_in(orjson.loads(values[index].partition(b"\n")[0])))
        except orjson.JSONDecodeError:
            continue
        known = [moment for moment in found.values() if moment is not None]
        # A time that was read, or that agrees with the timestamp, leaves nothing to say.
        if found and not any(t in times or abs(t - int(stamps[index])) < SECOND for t in known):
            return index, next(iter(found))
    return None


def _times_in(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, int | None]]:
    """Each field that seems to hold a time, with that time if its form is a usual one."""
    name = ".".join(path)
    if isinstance(value, dict) and len(path) < _DEEPEST:
        for key, item in value.items():
            yield from _times_in(item, (*path, key))
    elif isinstance(value, str):
        if _DATE_AND_CLOCK.match(value) or (_TIME_NAME.search(name) and _YEAR.search(value)):
            yield name, parse_time(value)
    elif isinstance(value, int | float) and _TIME_NAME.search(name):
        [moment], _ = from_epoch(np.array([float(value)]))
        if EARLIEST_LIKELY < moment < _LATEST_LIKELY:
            yield name, int(moment)
