from typing import Any

from numpy.typing import NDArray

def add_integers(
    high: NDArray[Any],
    low: NDArray[Any],
    ids: NDArray[Any],
    starts: NDArray[Any],
    values: NDArray[Any],
) -> None: ...
def add_floats(
    sums: NDArray[Any], ids: NDArray[Any], starts: NDArray[Any], values: NDArray[Any]
) -> None: ...
def merge_integers(
    ours: tuple[NDArray[Any], ...], theirs: tuple[NDArray[Any], ...], mapping: NDArray[Any]
) -> None: ...
