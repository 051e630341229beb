from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

class Slot(IntEnum):
    PRESENT = 0
    EXPORTER = 1
    SRC = 3
    DST = 5
    NEXT_HOP = 7
    VERSION = 9
    DOMAIN = 10
    ARRIVED = 11
    EXPORTED = 12
    UPTIME = 13
    BOOTED = 14
    START = 15
    START_FORM = 16
    END = 17
    END_FORM = 18
    PACKETS = 19
    BYTES = 20
    REVERSE_PACKETS = 21
    REVERSE_BYTES = 22
    PROTO = 23
    SRC_PORT = 24
    DST_PORT = 25
    TCP_FLAGS = 26
    REVERSE_FLAGS = 27
    TOS = 28
    TTL = 29
    VLAN = 30
    INPUT = 31
    OUTPUT = 32
    SRC_AS = 33
    DST_AS = 34
    SAMPLER = 35
    SAMPLING_RATE = 36
    SELECTED = 37
    SKIPPED = 38
    POPULATION = 39
    ANNOUNCED_RATE = 40
    LENGTH = 41
    FRAME = 42
    WIDTH = 43

class Outcome(IntEnum):
    READ = 0
    FOREIGN = 1
    CUT = 2

class Records:
    def take(self) -> tuple[NDArray[Any], int]: ...
