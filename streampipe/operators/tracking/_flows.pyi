from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._table import Table

class Flows(Table):
    def __init__(
        self, limit: int, idle: int, active: int, linger: int, max_jump: int, named: bool = False
    ) -> None: ...
    def load_names(
        self, codes: NDArray[Any], data: NDArray[Any], offsets: NDArray[Any]
    ) -> None: ...
    def load_headers(
        self,
        length: NDArray[Any],
        ip_length: NDArray[Any],
        flags: NDArray[Any],
        seq: NDArray[Any],
        ack: NDArray[Any],
        numbered: NDArray[Any],
    ) -> None: ...
