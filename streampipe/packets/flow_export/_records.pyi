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
    DIRECTION = 35
    EVENT = 36
    END_REASON = 37
    OUT_PACKETS = 38
    OUT_BYTES = 39
    TRAITS = 40
    TEMPLATE = 41
    SEQUENCE = 42
    SAMPLER = 43
    POINT = 44
    METER = 45
    LINE_CARD = 46
    SAMPLING_RATE = 47
    SELECTED = 48
    SKIPPED = 49
    POPULATION = 50
    PROBABILITY = 51
    RATE = 52
    LENGTH = 53
    FRAME_TYPE = 54
    FRAME_OFFSET = 55
    FLOW_KEY = 56
    FRAME = 57
    WIDTH = 58

class Trait(IntEnum):
    TOTAL = 0x1
    FIREWALL = 0x10
    REPEATS_COUNTS = 0x1F
    NARROW = 0x20
    FLOW_ID = 0x200
    RELATIVE_TIMES = 0x400
    INSTANT = 0x800
    IP_SECTION = 0x1000
    WHOLE_DEVICE = 0x2000

class Outcome(IntEnum):
    READ = 0
    FOREIGN = 1
    CUT = 2

class Records:
    def take(self) -> tuple[NDArray[Any], bytearray, int]: ...
