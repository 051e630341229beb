from typing import Any

from numpy.typing import NDArray

from streampipe.batch._dictionary import DictionaryBuilder

def spell_labels(
    texts: NDArray[Any], sizes: NDArray[Any], codes: NDArray[Any]
) -> DictionaryBuilder: ...
