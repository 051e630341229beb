from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._table import Table

class Gaps(Table):
    def __init__(self, limit: int, idle: int, max_jump: int) -> None: ...
    def load_results(self, previous: NDArray[Any]) -> None: ...

def fold(into: NDArray[Any], words: NDArray[Any]) -> None: ...
