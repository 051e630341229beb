from typing import Any

class Buffer:
    def __init__(self, capacity: int) -> None: ...
    @property
    def capacity(self) -> int:
        """The most records that it holds."""
    @property
    def shed(self) -> int:
        """How many records it has refused, because it was full or closed."""
    @property
    def closed(self) -> bool: ...
    @property
    def waiting(self) -> int:
        """How many records it holds."""
    def put(self, record: Any) -> bool:
        """Add a record, and say whether there was room. A dict is copied."""
    def close(self) -> None:
        """End the stream after the records that are waiting. Any thread may call it."""
    def _take(self, most: int) -> tuple[list[Any], list[int], int, int, int]: ...
