from streampipe.batch.arrays import Array
from streampipe.operators.tracking._reassembly import Reassembler
from streampipe.operators.tracking._table import Table

OVER_TCP: int
WAS_TRUNCATED: int

class Messages(Reassembler): ...

class Queries(Table):
    def __init__(self, limit: int, timeout: int, max_jump: int) -> None: ...
    def load_messages(self, messages: Messages, data: Array, spans: Array) -> None: ...
