import numpy as np
from numpy.typing import NDArray

from streampipe.sketches.number_sketch import Counts, Numbers

def swap_at_random(t: int, draws: NDArray[np.float64]) -> tuple[Counts, Counts]:
    """Hold records 0 to t - 1. As each later one arrives, release one of the t + 1 by its draw.

    Returns the indices released, in order, and those still held.
    """

def hold_lowest(t: int, scores: NDArray[np.float64]) -> tuple[Counts, Counts]:
    """The same, releasing the one with the highest score."""

def split_by_coin(
    values: Numbers, low: float, high: float, coins: NDArray[np.float64], cells: Counts
) -> tuple[Numbers, int]:
    """Count into the five cells of low < high, with a coin to say which to compare with first.

    Returns the values between the two, and how many three-way comparisons were made.
    """
