from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

MAX_FIELDS: int
MAX_NAME: int

def scan_json(
    data: memoryview, lines: Array, verdicts: Array, names: list[bytes], everything: bool
) -> tuple[dict[str, Cells], int, int, tuple[int, str] | None]: ...
