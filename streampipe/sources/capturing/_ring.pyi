from streampipe.batch.arrays import Array

HEADROOM: int

def packets_in(ring: memoryview, block_start: int) -> int | None: ...
def release(ring: memoryview, block_start: int) -> None: ...
def walk(
    ring: memoryview,
    block_start: int,
    block_size: int,
    cooked: bool,
    snap_length: int,
    start: Array,
    captured: Array,
    length: Array,
    ts: Array,
    link: Array,
) -> None: ...
