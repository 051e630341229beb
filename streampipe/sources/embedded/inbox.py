"""A bounded buffer between a service's handlers and a stream."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from streampipe.errors import ConfigError
from streampipe.event_time import Gap
from streampipe.sketches.number_sketch import whole_number
from streampipe.sources.embedded._buffer import Buffer


class Taken(NamedTuple):
    records: list[Any]
    times: list[int]
    """When each was put, in nanoseconds since the epoch."""
    shed: int
    """How many were refused since the last taking."""
    gap: Gap | None
    """From the first of those to the last."""


class Inbox(Buffer):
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
        super().__init__(whole_number("capacity", capacity, 1, 1 << 30))
        self._reading = threading.Lock()

    def __repr__(self) -> str:
        state = f"{self.waiting} of {self.capacity} records, {self.shed} shed"
        return f"<Inbox with {state}{', closed' * self.closed}>"


@contextmanager
def sole_reader(inbox: Inbox) -> Iterator[None]:
    if not inbox._reading.acquire(blocking=False):
        raise ConfigError("another run is reading this inbox, and each would get only some records")
    try:
        yield
    finally:
        inbox._reading.release()


def take(inbox: Inbox, most: int) -> Taken:
    records, times, shed, *moments = inbox._take(most)
    return Taken(records, times, shed, Gap(*sorted(moments)) if shed else None)
