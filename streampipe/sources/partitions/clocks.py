"""Event time for each partition, so that one that lags is not made late by the others."""

from collections.abc import Iterable
from dataclasses import dataclass

from streampipe.batch.arrays import INT64_MIN
from streampipe.event_time import SILENT_SECONDS


@dataclass
class _Clock:
    heard: float
    time: int = INT64_MIN
    caught_up: bool = False


class PartitionClocks:
    """A partition holds windows open at its own time, until it is both caught up and idle."""

    def __init__(self) -> None:
        self._clocks: dict[int, _Clock] = {}

    def follow(self, partitions: Iterable[int], now: float) -> None:
        """Forget all others. Nothing is known yet of how far these have to go."""
        self._clocks = {partition: _Clock(now) for partition in partitions}

    def forget(self, partition: int) -> None:
        self._clocks.pop(partition, None)

    def advance(self, partition: int, time: int | None, now: float) -> None:
        clock = self._clocks[partition]
        clock.heard, clock.caught_up = now, False
        clock.time = clock.time if time is None else time

    def reach_end(self, partition: int) -> None:
        self._clocks[partition].caught_up = True

    def behind(self) -> list[int]:
        """The partitions that have not been read to their end."""
        return [partition for partition, clock in self._clocks.items() if not clock.caught_up]

    def wake(self, now: float) -> None:
        """After a silence, one partition's records may be only the first of a burst in all."""
        for clock in self._clocks.values():
            clock.heard = now

    def hold(self, now: float) -> int | None:
        """The time that windows must not close past, or None if every partition is idle."""
        clocks = self._clocks.values()
        busy = (c.time for c in clocks if not c.caught_up or now - c.heard < SILENT_SECONDS)
        return min(busy, default=None)
