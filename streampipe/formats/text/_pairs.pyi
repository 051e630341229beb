from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

def scan_logfmt(
    data: memoryview, lines: Array, verdicts: Array, names: list[bytes], everything: bool
) -> tuple[dict[str, Cells], int, int]: ...
def scan_parameters(
    elements: Cells, verdicts: Array, names: list[bytes], everything: bool
) -> tuple[dict[str, Cells], int]: ...
