from typing import Any

from numpy.typing import NDArray

from streampipe.batch.column import Column

class Counters:
    capacity: int
    listed: int
    groups: int
    def __init__(self, capacity: int, listed: int = 0) -> None: ...
    def grow(self, groups: int) -> None: ...
    def add(
        self,
        ids: NDArray[Any],
        starts: NDArray[Any],
        keys: NDArray[Any],
        key_kind: int,
        texts: Column,
        weights: NDArray[Any] | None,
        maybe_fractional: bool,
    ) -> None: ...
    def merge(self, other: Counters, mapping: NDArray[Any]) -> None: ...
