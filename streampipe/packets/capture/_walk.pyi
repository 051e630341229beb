from typing import Any

from numpy.typing import NDArray

def walk_pcap(
    data: memoryview,
    big_endian: bool,
    header_size: int,
    nanoseconds_a_tick: int,
    max_captured: int,
    start: NDArray[Any],
    captured: NDArray[Any],
    length: NDArray[Any],
    ts: NDArray[Any],
) -> tuple[int, int]: ...
def walk_pcapng(
    data: memoryview,
    big_endian: bool,
    interfaces: NDArray[Any],
    start: NDArray[Any],
    captured: NDArray[Any],
    length: NDArray[Any],
    ts: NDArray[Any],
    link: NDArray[Any],
) -> tuple[int, int]: ...
