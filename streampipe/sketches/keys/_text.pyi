from typing import Any

from numpy.typing import NDArray

def hash_texts(texts: list[Any], words: NDArray[Any]) -> None: ...
