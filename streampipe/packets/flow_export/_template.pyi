from enum import IntEnum
from typing import Any

class Role(IntEnum):
    FLOWS = 0
    OPTIONS = 1
    OTHER_DATA = 2
    OTHER_OPTIONS = 3

class Template:
    role: Role
    definition: Any
    def __init__(
        self, role: Role, steps: list[tuple[int, int]], blank: list[int], definition: Any
    ) -> None: ...
