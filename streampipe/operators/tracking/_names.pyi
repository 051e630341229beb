from typing import Any

from numpy.typing import NDArray

from streampipe.batch._dictionary import DictionaryBuilder
from streampipe.operators.tracking._table import Table

class Names(Table):
    serials: int
    held_bytes: int
    unread: int
    def __init__(self, limit: int, max_bytes: int, max_jump: int) -> None: ...
    def load_payloads(
        self,
        flags: NDArray[Any],
        seq: NDArray[Any],
        tcp: tuple[NDArray[Any], NDArray[Any]],
        udp: tuple[NDArray[Any], NDArray[Any]],
    ) -> None: ...
    def load_results(
        self, codes: NDArray[Any], waits: NDArray[Any], clocks: NDArray[Any]
    ) -> DictionaryBuilder: ...
    def dump_pieces(self) -> bytes: ...
    def refill_pieces(self, dumped: bytes) -> None: ...
