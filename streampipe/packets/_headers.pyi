from typing import Any

from numpy.typing import NDArray

from streampipe.packets._tunnels import Carriers

def decode(
    data: memoryview,
    start: NDArray[Any],
    captured: NDArray[Any],
    length: NDArray[Any],
    link: NDArray[Any],
    found: NDArray[Any],
    columns: dict[str, NDArray[Any]],
    carriers: Carriers = ...,
) -> tuple[int, int]: ...
