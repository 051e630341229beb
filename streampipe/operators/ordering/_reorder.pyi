from typing import Any

from numpy.typing import NDArray

def is_sorted(keys: NDArray[Any]) -> bool: ...
def release_order(
    keys: NDArray[Any], held: int, t: int, floor: int, order: NDArray[Any], late: NDArray[Any]
) -> tuple[int, int, int]: ...
