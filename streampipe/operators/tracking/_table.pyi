from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._packet_clock import PacketClock

class Ending(IntEnum):
    CONCLUDED = 0
    REPLACED = 1
    EXPIRED = 2
    EVICTED = 3
    FLUSHED = 4

class Queue(IntEnum):
    OPEN = 0
    CLOSED = 1

class Role(IntEnum):
    REMEMBERED = 0
    FINISHED = 1
    WAITING = 2

class Table:
    clock: PacketClock
    width: int
    limit: int
    size: int
    evicted: int
    used: int
    now: int
    horizon: int
    hold: int
    following: int
    def load(
        self,
        times: NDArray[Any],
        chosen: NDArray[Any],
        src: NDArray[Any],
        dst: NDArray[Any],
        src_port: NDArray[Any],
        dst_port: NDArray[Any],
        tag: NDArray[Any],
        tenant: NDArray[Any] | None = None,
    ) -> None: ...
    def run(self) -> bool: ...
    def wait(self, silence: int, present: int) -> None: ...
    def expire(self) -> bool: ...
    def flush(self) -> bool: ...
    def take_reports(self) -> memoryview: ...
    def dump(self) -> bytes: ...
    def refill(self, dumped: bytes) -> None: ...
