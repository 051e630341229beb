from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

def scan_templates(
    data: memoryview,
    lines: Array,
    verdicts: Array,
    wanted: list[bool],
    steps: Array,
    literals: bytes,
    lead: int,
    in_syslog: bool,
) -> list[Cells | None]: ...
def cells_at(data: bytes | Array, starts: Array, ends: Array) -> Cells: ...
