"""The records of the compiled readers, seen a column at a time."""

import numpy as np

from streampipe.batch.addresses import ADDRESS, address_words
from streampipe.batch.arrays import Array, Mask
from streampipe.packets.flow_export._records import Slot

SFLOW = 0x500
"""In `Slot.VERSION`."""
IN_HEADERS = {
    "src": Slot.SRC,
    "dst": Slot.DST,
    "proto": Slot.PROTO,
    "src_port": Slot.SRC_PORT,
    "dst_port": Slot.DST_PORT,
    "tcp_flags": Slot.TCP_FLAGS,
    "ttl": Slot.TTL,
    "vlan": Slot.VLAN,
}
"""The columns that flow records share with packets."""


class Slots:
    def __init__(self, records: Array) -> None:
        self.records = records
        self._present = records[:, Slot.PRESENT].copy()

    def __getitem__(self, slot: Slot) -> Array:
        if slot < Slot.VERSION:
            return self.records[:, slot : slot + 2].copy().view(ADDRESS).ravel()
        return self.records[:, slot].astype(np.int64)

    def floats(self, slot: Slot) -> Array:
        return self.records[:, slot].astype(np.float64)

    def has(self, slot: Slot) -> Mask:
        found: Mask = self._present & np.uint64(1 << slot) != 0
        return found

    def put(self, rows: Array, slot: Slot, values: Array, present: Mask) -> None:
        if slot < Slot.VERSION:
            self.records[rows, slot : slot + 2] = address_words(values)
        else:
            self.records[rows, slot] = values
        bit = np.uint64(1 << slot)
        self._present[rows] = self._present[rows] & ~bit | present * bit

    def copy(self, chosen: Mask, source: Slot, target: Slot) -> None:
        """Copy a number within each of the chosen records."""
        rows = np.flatnonzero(chosen)
        self.put(rows, target, self.records[rows, source], chosen[rows])

    def take(self, rows: Array) -> "Slots":
        taken = Slots(self.records[rows])
        taken._present = self._present[rows]
        return taken
