"""The rules of event time: how far a stream has come, and when a window may close.

Event time is what the records say. Four things stand between a record and a closed window:

1. The event clock (`_event_clock.pyx`) is the latest time in the records that an operator has
   read. It moves record by record, so results do not depend on where batches split. A jump of
   more than `max_jump` is unconfirmed until 64 records in a row agree with it, and on a live
   stream it may not pass the horizon, a day ahead of the wall clock.
2. The input watermark is the time of the slowest source, partition or buffer that feeds the
   operator. A live input that has been silent for a second does not count. Components see it as
   `Context.hold`.
3. A window closes when the clock and the input watermark have both passed its end by `lateness`.
   A record for a closed window is late.
4. On a live stream, after `idle` seconds of silence, event time is taken to advance with the wall
   clock. That does not apply to a recording sent through a live source, whose pauses mean nothing.

The runtime and the operators act on these decisions. Nothing here does I/O or reads a clock.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import gcd
from typing import Any

from streampipe._event_clock import EventClock
from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array
from streampipe.batch.times import DAY, SECOND

# Long enough for the next fetch or datagram, and no longer than a window's default `idle`.
SILENT_SECONDS = 1.0
_RECORDING_AGE = 3600 * SECOND


def batch_time(batch: Batch) -> int | None:
    """How far a batch has brought its stream: the earliest of its last few times.

    Taking several keeps one wrong date from counting.
    """
    if "ts" not in batch:
        return None
    known = batch["ts"][-16:].as_times().present()
    return int(known.min()) if len(known) else None


def is_recording(time: int, wall_clock: int) -> bool:
    return time < wall_clock - _RECORDING_AGE


def horizon(wall_clock: int) -> int:
    return wall_clock + DAY


@dataclass
class SourceProgress:
    """How far one source has come."""

    time: int | None = None
    """The time of its records. It is kept only where several inputs meet."""
    watermark: int = INT64_MAX
    """What the source itself says that no later record will precede."""
    has_read: bool = False
    last_heard: float = 0.0

    def begin(self, watermark: int | None) -> None:
        """Until a batch is through the graph, the watermark from before it still applies."""
        if watermark is not None:
            self.watermark = min(self.watermark if self.has_read else INT64_MIN, watermark)

    def advance(self, batch: Batch, watermark: int | None, now: float, timed: bool) -> None:
        self.watermark = INT64_MAX if watermark is None else watermark
        if len(batch):
            self.has_read, self.last_heard = True, now
            if timed and (time := batch_time(batch)) is not None:
                self.time = time if self.time is None else max(time, self.time)

    def is_silent(self, now: float) -> bool:
        return now - self.last_heard > SILENT_SECONDS

    def limit_at_a_join(self) -> int:
        """A source that has not spoken may be far behind. One with no times holds nothing back."""
        if self.time is not None:
            return self.time
        return INT64_MAX if self.has_read else INT64_MIN


def input_watermark(
    running: Iterable[SourceProgress], joined: Iterable[SourceProgress], buffers: Iterable[int]
) -> int:
    """`joined` and `buffers` are the inputs that are not silent, where several paths meet."""
    limits = [source.watermark for source in running]
    limits += [source.limit_at_a_join() for source in joined]
    return min([*limits, *buffers], default=INT64_MAX)


@dataclass(frozen=True)
class Timing:
    """A window's options, in nanoseconds. Windows start at multiples of `slide`."""

    size: int
    slide: int
    lateness: int
    idle: int | None
    max_jump: int
    max_open: int

    @property
    def pane(self) -> int:
        return gcd(self.size, self.slide)

    def first_end_after(self, time: int) -> int:
        return ((time - self.size) // self.slide + 1) * self.slide + self.size


class Watermark:
    """Decides which of one operator's windows may close. `limit` is its input watermark."""

    def __init__(self, timing: Timing) -> None:
        self.clock = EventClock(timing.max_jump)
        self.closed_until = INT64_MIN
        """Every window that ends by this time is closed."""
        self._timing = timing
        # Set when the idle timeout closed a window using an unconfirmed timestamp: that time, and
        # `closed_until` from before, to go back to if the next record shows that it was wrong.
        self._unconfirmed: list[int] | None = None

    @property
    def next_end(self) -> int:
        """The end of the first window that is still open."""
        return self._timing.first_end_after(self.closed_until)

    def read(self, times: Array, start: int, limit: int, horizon: int) -> tuple[int, int, int]:
        """Move the clock through `times`, from `start` up to the first that closes a window.

        Returns that row, and the earliest and the latest of the times before it.
        """
        alarm = self.next_end + self._timing.lateness
        alarm = INT64_MAX if alarm > limit else min(alarm, INT64_MAX)
        return self.clock.advance(times, start, alarm, horizon)

    def due(self, limit: int) -> int | None:
        """The time up to which the records let windows close, or None if none can."""
        until = min(self.clock.time, limit) - self._timing.lateness
        return until if until >= self.next_end else None

    def due_after_silence(self, silence: int, first_pane: int, limit: int) -> int | None:
        """The same, if event time has gone on at the pace of the wall clock."""
        clock, timing = self.clock, self._timing
        if timing.idle is None or silence < timing.idle:
            return None
        heard = clock.time
        if first_pane > heard:  # only unconfirmed records are left
            heard = clock.last_jump if clock.unconfirmed else first_pane
            self._unconfirmed = self._unconfirmed or [heard, self.closed_until]
        elif clock.unconfirmed:
            silence = min(silence, timing.max_jump)
        return min(heard + silence - timing.idle, limit) - timing.lateness

    def retracted_by(self, time: int) -> int | None:
        """Where to reopen from, if the first record after a silence shows a closing to be wrong."""
        unconfirmed, self._unconfirmed = self._unconfirmed, None
        if unconfirmed and time < unconfirmed[0] - self._timing.max_jump:
            return unconfirmed[1]
        return None

    def is_late(self, pane: int) -> bool:
        """Whether every window that covers the pane starting at `pane` has closed."""
        return pane < self.next_end - self._timing.size

    def is_partly_late(self, pane: int) -> bool:
        return self._timing.first_end_after(pane) < self.next_end

    def save(self) -> dict[str, Any]:
        return {
            "clock": self.clock.save(),
            "closed_until": self.closed_until,
            "on_trust": self._unconfirmed,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.clock.restore(state["clock"])
        self.closed_until, self._unconfirmed = state["closed_until"], state["on_trust"]
