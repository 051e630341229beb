from enum import IntEnum

class Fact(IntEnum):
    BOOT_TIME = 0
    LATEST_RATE = 1
    GENERAL_RATE = 2
    SAMPLER_RATE = 3
    INTERFACE_RATE = 4
    EGRESS_RATE = 5
    TEMPLATE_RATE = 6
    LINE_CARD_RATE = 7
    METER_RATE = 8
    POINT_RATE = 9
    SEQUENCE_RATE = 10
    FIRST_SELECTOR = 11
    SECOND_SELECTOR = 12
    THIRD_SELECTOR = 13
    SENDS_FLOWS = 14
    OPTIONS_PORT = 15

def device_of(origin: tuple[int, ...]) -> tuple[int, ...]: ...

class Announcements:
    facts: dict[tuple[tuple[int, ...], int, int], float]
    assumed: int
    def expect(self, fact: int) -> None: ...
