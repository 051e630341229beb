"""A bounded buffer between a service's handlers and a stream."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import time_ns
from typing import Any, NamedTuple

from streampipe.errors import ConfigError
from streampipe.event_time import Gap
from streampipe.sketches.number_sketch import whole_number


class Taken(NamedTuple):
    records: list[Any]
    times: list[int]
    """When each was put, in nanoseconds since the epoch."""
    shed: int
    """How many were refused since the last taking."""
    gap: Gap | None
    """From the first of those to the last."""


class Inbox:
    """Takes records from any thread without waiting. Read it with `sources.inbox`, or with `|`.

    It holds up to `capacity` records. Past that it sheds new ones, and the run counts them as
    `inbox_full`. Records wait in it while no run is reading.

    >>> requests = Inbox(capacity=1)
    >>> requests.put({"route": "/cart", "ms": 12.5}), requests.put({"route": "/", "ms": 3.0})
    (True, False)
    >>> requests
    <Inbox with 1 of 1 records, 1 shed>
    """

    def __init__(self, capacity: int = 100_000) -> None:
        self.capacity = whole_number("capacity", capacity, 1, 1 << 30)
        self.shed = 0
        """How many records it has refused, because it was full or closed."""
        self.closed = False
        self._records: list[Any] = []
        self._times: list[int] = []
        self._unreported = self._first_shed = self._last_shed = 0
        self._lock = threading.RLock()  # held only to append or to cut a list
        self._reading = threading.Lock()

    def put(self, record: Any) -> bool:
        """Add a dict, a dataclass, a named tuple or a number, and say whether there was room.

        A dict is copied, but not what is nested in it. Change nothing else after putting it.
        """
        if type(record) is dict:
            record = record.copy()
        with self._lock:
            if len(self._records) < self.capacity and not self.closed:
                self._times.append(time_ns())
                self._records.append(record)
                return True
            self._note_shed()
        return False

    def close(self) -> None:
        """End the stream after the records that are waiting. Any thread may call it."""
        with self._lock:
            self.closed = True

    @property
    def waiting(self) -> int:
        """How many records it holds."""
        return len(self._records)

    def __repr__(self) -> str:
        state = f"{self.waiting} of {self.capacity} records, {self.shed} shed"
        return f"<Inbox with {state}{', closed' * self.closed}>"

    def _note_shed(self) -> None:
        self.shed += 1
        if not self.closed:
            self._last_shed = time_ns()
            self._first_shed = self._first_shed if self._unreported else self._last_shed
            self._unreported += 1


@contextmanager
def sole_reader(inbox: Inbox) -> Iterator[None]:
    if not inbox._reading.acquire(blocking=False):
        raise ConfigError("another run is reading this inbox, and each would get only some records")
    try:
        yield
    finally:
        inbox._reading.release()


def take(inbox: Inbox, most: int) -> Taken:
    with inbox._lock:
        records = inbox._records[:most]
        times = inbox._times[: len(records)]
        del inbox._records[: len(records)], inbox._times[: len(records)]
        shed, inbox._unreported = inbox._unreported, 0
        gap = Gap(*sorted((inbox._first_shed, inbox._last_shed))) if shed else None
    return Taken(records, times, shed, gap)
