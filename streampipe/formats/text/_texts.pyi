from streampipe.batch._dictionary import DictionaryBuilder
from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells

ANYTHING: int
ALL_BUT_GAPS: int
SCALARS: int
LISTS: int

def encode(
    field: Cells, codes: Array, outcomes: Array, accepted: int, empty: bytes
) -> DictionaryBuilder: ...
