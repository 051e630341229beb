"""The clock by which operators measure silence. It counts only time in which the run could read."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

# A live run looks at the clock ten times a second. If it has not for this long, it was stalled.
_LONGEST_STEP = 0.25
# After a stall, the senders' backlogs come in one after another.
_CATCH_UP_SECONDS = 0.5


class RunClock:
    def __init__(self) -> None:
        self._seconds = 0.0
        self._caught_up_at = 0.0
        self._last, self._last_busy = time.monotonic(), time.thread_time()

    def now(self) -> float:
        self._seconds += min(self._step(), _LONGEST_STEP)
        return self._seconds

    @property
    def catching_up(self) -> bool:
        """Whether the process was stopped or blocked just now, so that input may be queued."""
        return self._seconds < self._caught_up_at

    @contextmanager
    def paused(self) -> Iterator[None]:
        """A wait of our own, as for a sink, is no silence."""
        self.now()
        yield
        self._step()

    def _step(self) -> float:
        moment, busy = time.monotonic(), time.thread_time()
        elapsed, worked = moment - self._last, busy - self._last_busy
        self._last, self._last_busy = moment, busy
        if elapsed - worked > 1:
            self._caught_up_at = self._seconds + _LONGEST_STEP + _CATCH_UP_SECONDS
        return elapsed
