from typing import Any

from numpy.typing import NDArray

class KeyTable:
    width: int
    size: int
    limit: int
    def __init__(self, width: int, limit: int) -> None: ...
    def number(self, keys: NDArray[Any], numbers: NDArray[Any], new_rows: NDArray[Any]) -> int: ...

def first_uses(codes: NDArray[Any], by_code: NDArray[Any], rows: NDArray[Any]) -> int: ...
def rank_texts(data: NDArray[Any], offsets: NDArray[Any], ranks: NDArray[Any]) -> None: ...
def count_rows(numbers: NDArray[Any], counts: NDArray[Any]) -> None: ...
def place_rows(
    numbers: NDArray[Any],
    cursors: NDArray[Any],
    values: NDArray[Any],
    out: NDArray[Any],
    width: int,
) -> None: ...
