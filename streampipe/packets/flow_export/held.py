"""Data sets that are waiting for their templates."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from streampipe.batch.arrays import INT64_MAX
from streampipe.packets.flow_export.sampling import Origin


class HeldSet(NamedTuple):
    origin: Origin
    number: int
    exported: int
    uptime: int
    data: bytes
    until: int


class HeldSets:
    """Oldest first. Each has a serial number, by which it is taken out."""

    def __init__(self) -> None:
        self.size = 0
        self._sets: OrderedDict[int, HeldSet] = OrderedDict()
        self._serials: dict[Origin, dict[int, None]] = {}
        self._added = 0

    def __len__(self) -> int:
        return len(self._sets)

    def __iter__(self) -> Iterator[HeldSet]:
        return iter(self._sets.values())

    @property
    def deadline(self) -> int:
        return next(iter(self)).until if self._sets else INT64_MAX

    def add(self, held: HeldSet) -> None:
        self._added += 1
        self._sets[self._added] = held
        self._serials.setdefault(held.origin, {})[self._added] = None
        self.size += len(held.data)

    def of(self, origin: Origin) -> list[tuple[int, HeldSet]]:
        return [(serial, self._sets[serial]) for serial in self._serials.get(origin, ())]

    def take(self, serial: int | None = None) -> HeldSet:
        """By default, the oldest."""
        serial = serial or next(iter(self._sets))
        held = self._sets.pop(serial)
        self.size -= len(held.data)
        del self._serials[held.origin][serial]
        if not self._serials[held.origin]:
            del self._serials[held.origin]
        return held
