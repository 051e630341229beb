from typing import Any

from numpy.typing import NDArray

class KeyTable:
    width: int
    size: int
    limit: int
    def __init__(self, width: int, limit: int) -> None: ...
    def number(self, keys: NDArray[Any], numbers: NDArray[Any], new_rows: NDArray[Any]) -> int: ...

def place_rows(numbers: NDArray[Any], ends: NDArray[Any], places: NDArray[Any]) -> None: ...
