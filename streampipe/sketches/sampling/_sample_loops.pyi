import numpy as np
from numpy.typing import NDArray

from streampipe.sketches.number_sketch import Counts

def start_chain(seed: int) -> int:
    """The first `chain` for a seed. Each function that draws returns the next one last."""

def hash_rows(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One word for each two-word key."""

def uniforms(chain: int, count: int) -> tuple[NDArray[np.float64], int]:
    """`count` draws from [0, 1)."""

def low_priorities(
    chain: int, items: NDArray[np.uint64], limit: float
) -> tuple[Counts, NDArray[np.float64], int]:
    """The indices and the draws of the items that drew less than `limit`."""

def replacements(
    chain: int, items: NDArray[np.uint64], seen: int, size: int
) -> tuple[Counts, Counts, int]:
    """Which items enter a sample of `size` after `seen` others, and the slot that each takes."""

def count_from(items: NDArray[np.uint64], watched: NDArray[np.uint64], starts: Counts) -> Counts:
    """How often each watched key occurs in `items[start:]`, for its own start."""
