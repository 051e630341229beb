"""Where the packets lie in a buffer: what a capture file or a capture ring gives the decoder."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streampipe.batch.arrays import INT64_MIN, Array

NO_TIME = INT64_MIN
DAMAGED_LINK = 0xFFFF
"""The link type of a record that is too damaged to decode."""


class Frames(NamedTuple):
    """One element a packet."""

    start: Array  # uint32: the offset of its first byte
    captured: Array  # uint32
    length: Array  # uint32: on the wire
    ts: Array  # int64 nanoseconds, or NO_TIME
    link: Array  # uint16: a LINKTYPE_ number

    @staticmethod
    def empty(count: int) -> Frames:
        kinds = (np.uint32, np.uint32, np.uint32, np.int64, np.uint16)
        return Frames(*(np.empty(count, kind) for kind in kinds))

    def head(self, count: int) -> Frames:
        # A view of a few packets would keep the whole allocation alive downstream.
        if 4 * count < len(self.start):
            return Frames(*(array[:count].copy() for array in self))
        return Frames(*(array[:count] for array in self))
