from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from streampipe.operators.tracking._flight import Flights

class Mark(IntEnum):
    FROM_CLIENT = 1
    RETRANSMISSION = 2
    OUT_OF_ORDER = 4
    ZERO_WINDOW = 8
    HAS_ACK_RTT = 16
    HAS_RESPONSE_TIME = 32
    DUPLICATE = 64

class Timing(IntEnum):
    ACK_RTT = 0
    RESPONSE_TIME = 1
    NETWORK_DELAY = 2
    LOSS_DELAY = 3
    SERVER_DELAY = 4
    RECEIVER_DELAY = 5

class Connections(Flights):
    untimed: int
    def __init__(self, limit: int, max_segments: int, max_jump: int) -> None: ...
    def load_headers(
        self,
        flags: NDArray[Any],
        seq: NDArray[Any],
        ack: NDArray[Any],
        payload_length: NDArray[Any],
        ip_id: NDArray[Any],
        shut: NDArray[Any],
    ) -> None: ...
    def load_results(self, marks: NDArray[Any], seconds: NDArray[Any]) -> None: ...
