from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

def scan_delimited(
    data: memoryview,
    lines: Array,
    verdicts: Array,
    wanted: list[bool],
    delimiter: int,
    quoting: int,
    header: bytes = b"",
    unset: bytes = b"",
) -> list[Cells | None]: ...
