from typing import Any

from numpy.typing import NDArray

class Counters:
    capacity: int
    _size: int
    _floor: float
    total: float
    count: int
    skipped: int
    _key_kind: int
    _fractional: bool
    _texts: dict[int, str] | None
    def __init__(self, capacity: int) -> None: ...
    def _absorb(self, other: Counters) -> None: ...
    def _dump(self) -> bytes: ...
    def _load(self, dumped: bytes) -> None: ...
    def _bounds(self, key: NDArray[Any]) -> dict[str, Any]: ...
    def _heaviest(self, k: int) -> list[dict[str, Any]]: ...

def add_runs(
    sketches: list[Any],
    ids: NDArray[Any],
    starts: NDArray[Any],
    keys: NDArray[Any],
    weights: NDArray[Any] | None,
    key_kind: int,
    texts: list[str] | None,
    maybe_fractional: bool,
) -> None: ...
def report(sketches: list[Any], k: int) -> list[list[dict[str, Any]]]: ...
