from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from streampipe.batch._dictionary import DictionaryBuilder

class Rule(IntEnum):
    SUFFIX = 1
    WILDCARD = 2
    EXCEPTION = 4

class Suffixes:
    def __init__(self, rules: dict[bytes, int]) -> None: ...
    def spell_domains(
        self, names: NDArray[Any], sizes: NDArray[Any], codes: NDArray[Any]
    ) -> DictionaryBuilder: ...
