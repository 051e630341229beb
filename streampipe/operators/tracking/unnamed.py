"""Holds packets back until their connection's name is known, since a handshake comes before it."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.component import State
from streampipe.packets.frames import NO_TIME

SERVER_NAME = "server_name"
MAX_HELD = 1 << 17


class UnnamedPackets:
    """Packets keep their order, so all that follow one that waits are held too.

    A packet gets a name that comes within `wait` and `MAX_HELD` packets, wherever batches split.
    """

    def __init__(self, wait: int) -> None:
        self._wait = wait
        self._batches: deque[Batch] = deque()
        self._names = Column.absent(0, Kind.TEXT)
        # For each packet that waits: its place among those held, its connection, and the clock.
        self._waiting = np.empty((3, 0), np.int64)

    def __len__(self) -> int:
        return len(self._names)

    def add(self, batch: Batch, names: Column, waits: Array, clocks: Array) -> None:
        """`waits` and `clocks` are as `Names.load_results` describes them."""
        rows = np.flatnonzero(waits)
        marked = np.stack([rows + len(self), waits[rows], clocks[rows]])
        endings = marked[:, marked[1] < 0]
        self._waiting = np.concatenate([self._waiting, marked[:, marked[1] > 0]], axis=1)
        self._names = Column.concat([self._names, names]) if len(self) else names
        self._batches.append(batch)
        if endings.size:
            self._pass_names_back(endings[:, np.argsort(-endings[1])])

    def _pass_names_back(self, endings: Array) -> None:
        places, serials, _ = self._waiting
        nearest = np.minimum(np.searchsorted(-endings[1], serials), endings.shape[1] - 1)
        end_places, end_serials, end_clocks = endings[:, nearest]
        ended = end_serials == -serials
        in_time = ended & self._still_waits(end_places, end_clocks)
        sources = np.arange(len(self))
        sources[places[in_time]] = end_places[in_time]
        self._names, self._waiting = self._names[sources], self._waiting[:, ~ended]

    def _still_waits(self, place: Array | int, clock: Array | int) -> Array:
        places, _, clocks = self._waiting
        earliest = np.maximum(clock, NO_TIME + self._wait) - self._wait
        waits: Array = (clocks >= earliest) & (place - places <= MAX_HELD)
        return waits

    def ready(self, clock: int) -> Iterator[Batch]:
        self._waiting = self._waiting[:, self._still_waits(len(self), clock)]
        return self._release(int(self._waiting[0, 0]) if self._waiting.size else len(self))

    def everything(self) -> Iterator[Batch]:
        self._waiting = self._waiting[:, :0]
        return self._release(len(self))

    def _release(self, count: int) -> Iterator[Batch]:
        while count:
            batch = self._batches.popleft()
            if len(batch) > count:
                self._batches.appendleft(batch.take(slice(count, None)))
                batch = batch.take(slice(count))
            names, self._names = self._names[: len(batch)], self._names[len(batch) :]
            self._waiting[0] -= len(batch)
            count -= len(batch)
            yield batch.with_columns({SERVER_NAME: names})

    def save(self) -> State:
        names = Batch({SERVER_NAME: self._names}, len(self))
        return [list(self._batches), names, self._waiting.tobytes()]

    def restore(self, state: State) -> None:
        batches, names, waiting = state
        if not all(isinstance(batch, Batch) and len(batch) for batch in batches):
            raise ValueError("what is held is not packets")
        if not isinstance(names, Batch) or len(names) != sum(map(len, batches)):
            raise ValueError("the held packets and their names differ in number")
        self._batches, self._names = deque(batches), names.get(SERVER_NAME, {Kind.TEXT})
        self._waiting = np.frombuffer(waiting, np.int64).reshape(3, -1).copy()
        if not ((self._waiting[0] >= 0) & (self._waiting[0] < len(self))).all():
            raise ValueError("a packet that waits is not among those held")
