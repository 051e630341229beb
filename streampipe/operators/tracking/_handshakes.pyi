from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._table import Table

class Verdict(IntEnum):
    UNDECIDED = 0
    ACCEPTED = 1
    REFUSED = 2
    ABORTED = 3

class Handshakes(Table):
    def __init__(self, limit: int, timeout: int, max_jump: int) -> None: ...
    def load_headers(
        self, flags: NDArray[Any], seq: NDArray[Any], ack: NDArray[Any], numbered: NDArray[Any]
    ) -> None: ...
