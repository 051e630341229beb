"""The rules of event time: how far a stream has come, and when a window may close.

Event time is what the records say. A record for a window that has closed is late.

Finished files, with no `lateness` given, close no window until they have ended. Any record may
stand anywhere in them, so nothing is late. Everywhere else a window closes when all of these have
passed its end:

1. The event clock, less `lateness`. The clock (`_event_clock.pyx`) is the latest time in the
   records. A jump of more than `max_jump` is unconfirmed until 64 records in a row agree. After
   `idle` seconds of silence on a live stream it runs on with the wall clock, unless the stream is
   a recording, whose pauses mean nothing.
2. The input watermark, less `lateness`. It is the time of the slowest source, partition or buffer
   that feeds the operator, and components see it as `Context.hold`. A live input that has been
   silent for a second does not count.
3. On a live stream, the slowest sender (`Delays`). That is the earliest record of the last second,
   or a delay that has come more than once in the last minute. While the records are in order, it
   holds back only the idle timeout.

No sender can move live time for the others (`LiveWatermark`). A record dated ahead of the wall
clock does not move the event clock, and waits in its window. If a minute brings only such records,
the wall clock is taken to be the wrong one. When records show that time ran ahead by mistake, it
steps back, and a window that comes out twice is marked partial.

The runtime and the operators act on these decisions. Nothing here does I/O or reads a clock.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from math import gcd
from typing import Any, NamedTuple

import numpy as np

from streampipe._event_clock import EventClock
from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array
from streampipe.batch.times import DAY, SECOND

# Long enough for the next fetch or datagram, and no longer than a window's default `idle`.
SILENT_SECONDS = 1.0
MAX_DELAY = 60 * SECOND
"""The longest that a slow sender makes punctual ones wait, when no `lateness` is given."""
_RECENT_SECONDS, _MEMORY_SECONDS = 1.25, 60
_RECORDING_AGE = 3600 * SECOND
_CONFIRMATIONS = 64
_LAST_FEW = 16


class Gap(NamedTuple):
    """A stretch of event time, ends included, in which the input lacks some records."""

    start: int = INT64_MIN
    end: int = INT64_MAX


def batch_time(batch: Batch) -> int | None:
    """How far a batch has brought its stream: the earliest of its last few times.

    Taking several keeps one wrong date from counting.
    """
    if "ts" not in batch:
        return None
    known = batch["ts"][-_LAST_FEW:].as_times().present()
    return int(known.min()) if len(known) else None


def gap_after(last: Batch, other_starts: Iterable[int | None]) -> Gap:
    """What a file lacks if it is cut after the batch `last`.

    That reaches back as far as its records were out of order, and on until another file starts.
    """
    times = last.get("ts").as_times().present()
    if not len(times):
        return Gap()
    start = int(times[-1]) - int((np.maximum.accumulate(times) - times).max())
    later = (time - 1 for time in other_starts if time is not None and time > times[-1])
    return Gap(start, min(later, default=INT64_MAX))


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
    lateness_given: bool
    idle: int | None
    max_jump: int
    max_open: int
    empty: bool

    @property
    def pane(self) -> int:
        return gcd(self.size, self.slide)

    def first_end_after(self, time: int) -> int:
        return ((time - self.size) // self.slide + 1) * self.slide + self.size

    def waits_for_end(self, finished_input: bool) -> bool:
        return finished_input and not self.lateness_given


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

        Returns that row, and the earliest and the latest of the times before it. Going record by
        record keeps the results from depending on where batches split.
        """
        alarm = self.next_end + self._timing.lateness
        alarm = INT64_MAX if alarm > limit else min(alarm, INT64_MAX)
        return self.clock.advance(times, start, alarm, horizon)

    def due(self, limit: int) -> int:
        """The time up to which the records let windows close."""
        return min(self.clock.time, limit) - self._timing.lateness

    def due_after_silence(self, silence: int, first_pane: int | None, limit: int) -> int:
        """The same, if event time has gone on at the pace of the wall clock."""
        clock, timing = self.clock, self._timing
        if timing.idle is None or silence < timing.idle:
            return INT64_MIN
        heard = clock.time
        if first_pane is not None and first_pane > heard:  # only unconfirmed records are left
            heard = clock.last_jump if clock.unconfirmed else first_pane
            self._unconfirmed = self._unconfirmed or [heard, self.closed_until]
        elif clock.unconfirmed and heard == INT64_MIN:
            heard = clock.last_jump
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


@dataclass
class _Sample:
    """The records that arrived in a quarter of a second."""

    at: float
    delay: int
    """The longest, from event time to arrival. A clock that is ahead makes it negative."""
    punctual: int
    """How many came within the tolerance, less how many did not."""
    repeated: bool = False


class Delays:
    """How far the slowest sender is behind the wall clock.

    A backfill's delay shrinks quickly, so it counts for only a second. A slow sender's repeats.
    """

    def __init__(self, tolerance: int) -> None:
        self._tolerance = tolerance + SECOND  # times are often rounded down to the second
        self._samples: deque[_Sample] = deque()

    def observe(self, times: Array, wall_clock: int, now: float) -> None:
        samples, delay = self._samples, wall_clock - int(times.min())
        on_time = (times >= wall_clock - self._tolerance) & (times <= wall_clock)
        punctual = 2 * int(np.count_nonzero(on_time)) - int(np.count_nonzero(times <= wall_clock))
        if not samples or now - samples[-1].at > SILENT_SECONDS / 4:
            samples.append(_Sample(now, delay, 0))
        while now - samples[0].at > _MEMORY_SECONDS:
            samples.popleft()
        last = samples[-1]
        last.delay, last.punctual = max(last.delay, delay), last.punctual + punctual
        for earlier in samples:
            if now - earlier.at > SILENT_SECONDS and abs(earlier.delay - last.delay) < 2 * SECOND:
                earlier.repeated = last.repeated = True

    @property
    def mostly_punctual(self) -> bool:
        newest = self._samples[-1].at if self._samples else 0
        return sum(each.punctual for each in self._samples if newest - each.at < SILENT_SECONDS) > 0

    def longest(self, now: float) -> int | None:
        """A few very slow senders do not hold up the many that are punctual."""
        delays = [
            each.delay + each.repeated * min(abs(each.delay) // 4, SECOND)  # room for jitter
            for each in self._samples
            if now - each.at < (_MEMORY_SECONDS if each.repeated else _RECENT_SECONDS)
        ]
        if self.mostly_punctual:
            delays = [delay for delay in delays if delay <= self._tolerance]
        return max(delays, default=None)

    def forget(self) -> None:
        self._samples.clear()


class LiveWatermark(Watermark):
    """Weighs each record's time against the wall clock, and against the other records."""

    def __init__(self, timing: Timing) -> None:
        super().__init__(timing)
        self.delays = Delays(timing.lateness if timing.lateness_given else MAX_DELAY)
        self.trusts_wall_clock = False
        """Whether some sender agrees with it, so that one dated ahead of it is wrong."""
        self._ahead = self._behind = 0  # records in a row
        self._ahead_since = self._last_usable = self._orderly_from = 0.0
        self._last_time: int | None = None
        self._overtaken: deque[int | None] = deque(maxlen=_LAST_FEW)

    def step_back_for(self, times: Array, wall_clock: int, now: float) -> int | None:
        """The time to reopen windows from, if these records show that time ran ahead of them."""
        if self.closed_until > wall_clock - self._timing.lateness:
            agreeing = times[(times <= wall_clock) & (times >= wall_clock - self._patience)]
            if len(agreeing) and agreeing.min() < self.closed_until:
                return self._stepped_back(int(agreeing.min()))
        if self._timing.lateness_given or times.max() >= self.closed_until - MAX_DELAY:
            self._behind, self._last_usable = 0, now
            return None
        self._behind += len(times)
        wait = _MEMORY_SECONDS if self.delays.mostly_punctual else SILENT_SECONDS
        if self._behind >= _CONFIRMATIONS and now - self._last_usable >= wait:
            return self._stepped_back(int(times.min()))
        return None

    def observe(self, times: Array, wall_clock: int, now: float, crowded: bool) -> bool:
        """Move the clock by the times that are credible, and say whether any was.

        `crowded` says that there is little room left for windows that lie ahead.
        """
        oldest = self.closed_until - MAX_DELAY
        if self._timing.lateness_given:
            oldest = self.next_end - self._timing.size
        if not len(times := times[times >= max(oldest, INT64_MIN)]):
            return False
        if times.min() <= wall_clock:
            self.trusts_wall_clock, self._ahead = True, 0
            self.clock.time = self.clock.time if self.clock.time <= wall_clock else INT64_MIN
        else:
            self._ahead_since = self._ahead_since if self._ahead else now
            self._ahead += len(times)
            waited = (now - self._ahead_since) * SECOND > self._patience
            if waited or (crowded and self._ahead >= _CONFIRMATIONS):
                self.trusts_wall_clock = False
        if self.trusts_wall_clock and not len(times := times[times <= wall_clock]):
            return False
        self.delays.observe(times, wall_clock, now)
        self._note_disorder(times, now)
        before = self.clock.time
        self.clock.advance(times, 0, INT64_MAX, horizon(wall_clock))
        self._follow_majority(times, before)
        return True

    def slowest(self, wall_clock: int, now: float, silent: bool) -> int:
        """The time that the slowest sender has reached. Records in order need not wait for it."""
        if not silent and now >= self._orderly_from:
            return INT64_MAX
        delay = self.delays.longest(now)
        return INT64_MAX if delay is None else wall_clock - delay

    def save(self) -> dict[str, Any]:
        return super().save() | {"trusts_wall_clock": self.trusts_wall_clock}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.trusts_wall_clock = bool(state.get("trusts_wall_clock"))

    @property
    def _patience(self) -> int:
        return MAX_DELAY + self._timing.lateness

    def _stepped_back(self, time: int) -> int:
        self.clock.restore([INT64_MIN, 0, 0, 0])
        self.delays.forget()
        self._behind, self._unconfirmed = 0, None
        return max(time - self._patience, INT64_MIN)

    def _note_disorder(self, times: Array, now: float) -> None:
        """A long step may be a record dated ahead. A step back shows that there are such."""
        steps = np.diff(times, prepend=times[0] if self._last_time is None else self._last_time)
        self._last_time = int(times[-1])
        if steps.min() < 0:
            self._orderly_from = now + _MEMORY_SECONDS
        elif steps.max() > 2 * self._timing.slide:
            self._orderly_from = max(self._orderly_from, now + _RECENT_SECONDS)

    def _follow_majority(self, times: Array, before: int) -> None:
        """In a backfill the wall clock cannot expose a record that is ahead, but the others can."""
        latest = int(times[:-_LAST_FEW].max(initial=before))
        for time in times[-_LAST_FEW:].tolist():
            overtaken = time < latest - self._timing.lateness - SECOND
            self._overtaken.append(time if overtaken else None)
            latest = max(latest, time)
        if len(behind := [time for time in self._overtaken if time is not None]) > _LAST_FEW // 2:
            self.clock.time = max(behind)
            self._overtaken.clear()
