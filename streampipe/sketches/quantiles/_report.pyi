from typing import Any

import numpy as np
from numpy.typing import NDArray

class Report:
    def dicts(self) -> list[list[dict[str, Any]]]: ...
    def json(self) -> tuple[bytes, NDArray[np.int64]] | None: ...
