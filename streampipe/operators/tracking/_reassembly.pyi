from enum import IntEnum

from streampipe.batch.arrays import Array
from streampipe.operators.tracking._table import Table

class Carrier(IntEnum):
    NOTHING = 0
    SEGMENT = 1
    FRAGMENT = 2

class Fate(IntEnum):
    FILTERED = 0
    MALFORMED = 1
    UNPAIRED = 2
    ABSORBED = 3
    UNTIMED = 4

class Reassembler(Table):
    held_bytes: int
    gaps: int
    def __init__(self, limit: int, max_bytes: int, max_jump: int) -> None: ...
    def load_fates(self, fates: Array) -> None: ...
    def load_segments(
        self, data: Array, spans: Array, flags: Array, seq: Array, ack: Array, payload_length: Array
    ) -> None: ...
    def load_fragments(
        self,
        first: tuple[Array, Array],
        later: tuple[Array, Array],
        fragment_id: Array,
        offset: Array,
        more: Array,
    ) -> None: ...
    def dump_pieces(self) -> bytes: ...
    def refill_pieces(self, dumped: bytes) -> None: ...
