from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from streampipe.packets.flow_export._records import Records

class Role(IntEnum):
    FLOWS = 0
    OPTIONS = 1
    IGNORED = 2

class Fact(IntEnum):
    BOOT_TIME = 0
    LATEST_RATE = 1
    GENERAL_RATE = 2
    SAMPLER_RATE = 3
    INTERFACE_RATE = 4

class Template:
    role: Role
    definition: Any
    def __init__(
        self, role: Role, steps: list[tuple[int, int]], blank: list[int], definition: Any
    ) -> None: ...

class Reader:
    records: Records
    templates: dict[tuple[tuple[int, ...], int], Template]
    announced: dict[tuple[tuple[int, ...], int, int], float]
    alarm: int
    cut_sets: int
    other_samples: int
    def __init__(self, v5: Template) -> None: ...
    def read_all(
        self,
        data: memoryview,
        starts: NDArray[Any],
        sizes: NDArray[Any],
        senders: NDArray[Any],
        times: NDArray[Any],
    ) -> NDArray[Any]: ...
    def read_held(
        self, template: Template, origin: tuple[int, ...], exported: int, uptime: int, data: bytes
    ) -> None: ...
