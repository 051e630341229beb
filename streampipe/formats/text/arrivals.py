"""The time of a live record that has none of its own."""

import time

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.times import SECOND
from streampipe.component import State

# A log that is dated to the second, and read at once, is no further behind than this.
_CURRENT = 2 * SECOND


class Arrivals:
    """Gives such a record the time at which it arrived, unless that would jump ahead of its stream.

    Among records that are older than their arrival, the present would close their windows. There
    the record keeps no time, as it would in a finished file.
    """

    def __init__(self) -> None:
        self._last: tuple[bool, Array | None] | None = None
        """Whether the last record with a time was behind, and who sent it."""

    def stamped(
        self, batch: Batch, arrivals: Array | int | None, senders: Array | None, guarded: bool
    ) -> Batch:
        """Unless `guarded`, as for a window, every record gets a time."""
        own = batch.get("ts").as_times()
        now = time.time_ns() if arrivals is None else arrivals
        if own.missing is None:
            latest = now[-1] if isinstance(now, np.ndarray) else now
            self._remember(own.values[-1] < latest - _CURRENT, senders, -1)
            return batch
        times = np.where(own.missing, now, own.values)
        untimed = self._follow_old(own.values < now - _CURRENT, own.missing, senders) & guarded
        column = Column(Kind.TIME, times, untimed if untimed.any() else None)
        return Batch({"ts": None, **batch.columns} | {"ts": column}, len(batch))

    def save(self) -> State:
        return self._last

    def restore(self, state: State) -> None:
        if state:
            behind, sender = state
            self._last = bool(behind), sender

    def _follow_old(self, behind: Mask, missing: Mask, senders: Array | None) -> Mask:
        """The rows with no time whose neighbour, from the same sender, is `behind`."""
        before = np.maximum.accumulate(np.where(missing, -1, np.arange(len(missing))))
        follows: Mask = behind[before]
        if senders is not None:
            follows &= senders == senders[before]
        first = before < 0
        if self._last:
            was_behind, sender = self._last
            follows[first] = was_behind and (senders is None or senders[first] == sender)
        else:  # the start of a stream can only go by what comes after it
            follows[first] = senders is None and behind[~missing][:1].any()
        if before[-1] >= 0:
            self._remember(behind[before[-1]], senders, before[-1])
        return follows & missing

    def _remember(self, behind: bool, senders: Array | None, row: int) -> None:
        self._last = bool(behind), None if senders is None else senders[[row]]
