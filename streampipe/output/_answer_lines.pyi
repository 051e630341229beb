from streampipe.batch.arrays import Array

def answer_lines(
    text: bytes,
    starts: Array,
    ends: Array,
    keys: list[bytes],
    names: list[bytes] | None,
    ending: bytes,
) -> bytes: ...
