from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._table import Table

class Queries(Table):
    def __init__(self, limit: int, timeout: int, max_jump: int) -> None: ...
    def load_messages(self, messages: NDArray[Any], message_of: NDArray[Any]) -> None: ...
