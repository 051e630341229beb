from streampipe.sketches.number_sketch import Counts, Numbers

def between(
    values: Numbers, low: float | None, high: float | None, limit: int
) -> tuple[Numbers, int]:
    """The first `limit` values with low < value < high, and how many were read to find them."""

def count_cells(values: Numbers, thresholds: Numbers, cells: Counts) -> None:
    """Add to `cells`: under the first threshold, equal to it, up to the second, and so on."""

def thin(below: Counts, through: Counts, gap: int) -> Counts:
    """Few indices, ends included, that leave at most `gap` ranks between neighbours."""

def join(
    left: Numbers,
    left_below: Counts,
    left_through: Counts,
    right: Numbers,
    right_below: Counts,
    right_through: Counts,
) -> tuple[Numbers, Counts, Counts]:
    """Merge two sets of rank bounds. Each `below` ends with its count; `through` starts with 0."""
