from typing import Any

from numpy.typing import NDArray

from streampipe.sketches.distinct._registers import Registers

def estimate(store: Registers, deviations: float) -> dict[str, int]: ...
def report_json(
    store: Registers, ids: NDArray[Any], deviations: float
) -> tuple[bytes, NDArray[Any]]: ...
