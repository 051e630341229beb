from typing import Any, Self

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
    def _blank(self) -> Self: ...
    def _absorb(self, other: Counters) -> None: ...
    def _dump(self) -> bytes: ...
    def _load(self, dumped: bytes) -> None: ...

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
