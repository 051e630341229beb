from collections.abc import Sequence
from typing import Any

from streampipe.sketches.quantile_state import State

def report(sketches: Sequence[State], qs: tuple[float, ...]) -> list[list[dict[str, Any]]]: ...
def weights_up_to(
    state: State, values: list[float], inclusive: bool
) -> list[tuple[int, int, int]]: ...
def values_at_steps(state: State, steps: int) -> list[float]: ...
