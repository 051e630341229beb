from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

class State:
    def __init__(
        self, targets: Iterable[float] = (0.5, 0.9, 0.99), max_bytes: int = 16384
    ) -> None: ...
    @property
    def targets(self) -> tuple[float, ...]: ...
    @property
    def max_bytes(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    @property
    def count(self) -> int: ...
    @property
    def skipped(self) -> int: ...
    def update(self, values: ArrayLike, weights: ArrayLike | None = None) -> None: ...
    def _merge(self, other: State) -> None: ...

def update_runs(
    sketches: Sequence[State],
    ids: NDArray[np.int64],
    starts: NDArray[np.int64],
    values: NDArray[Any],
    weights: NDArray[Any] | None,
) -> None: ...
