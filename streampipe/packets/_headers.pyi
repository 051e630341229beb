from enum import IntFlag
from typing import Any

from numpy.typing import NDArray

class Found(IntFlag):
    VLAN = 1
    IP = 2
    PROTO = 4
    PORTS = 8
    TCP = 16
    ICMP = 32
    PAYLOAD = 64
    DAMAGED = 128
    UNKNOWN_LINK = 256
    OTHER_BODY = 512

def decode(
    data: memoryview,
    start: NDArray[Any],
    captured: NDArray[Any],
    length: NDArray[Any],
    link: NDArray[Any],
    found: NDArray[Any],
    columns: dict[str, NDArray[Any]],
) -> tuple[int, int]: ...
def copy_spans(data: memoryview, spans: NDArray[Any]) -> list[bytes | None]: ...
