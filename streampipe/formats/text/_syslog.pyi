from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

def scan_syslog(
    data: memoryview, lines: Array, verdicts: Array, priorities: Array, wanted: list[bool]
) -> list[Cells | None]: ...
def split_counted(data: memoryview, final: bool, longest: int, lines: Array) -> tuple[int, int]: ...
