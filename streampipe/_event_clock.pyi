from typing import Any

from numpy.typing import NDArray

class EventClock:
    time: int
    unconfirmed: int
    earliest_jump: int
    last_jump: int
    max_jump: int
    def __init__(self, max_jump: int) -> None: ...
    def save(self) -> list[int]: ...
    def restore(self, state: list[int]) -> None: ...
    def advance(
        self, times: NDArray[Any], start: int, alarm: int, horizon: int
    ) -> tuple[int, int, int]: ...
