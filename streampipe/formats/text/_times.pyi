from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

def read_times(
    field: Cells, times: Array, outcomes: Array, unit_digits: int, latest: int
) -> None: ...
