from typing import TypeVar

from streampipe.sketches.quantiles._state import State

_S = TypeVar("_S", bound=State)

def dump(state: State) -> bytes: ...
def load(cls: type[_S], version: int, payload: bytes) -> _S: ...
