from typing import Any

from numpy.typing import NDArray

def read(payloads: list[bytes | None], zeroed: NDArray[Any]) -> None: ...
def name_texts(
    names: NDArray[Any], sizes: NDArray[Any], depth: int, fold: bool
) -> list[str | None]: ...
