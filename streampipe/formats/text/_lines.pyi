from streampipe.batch.arrays import Array

class Splitter:
    newline: int
    delimiter: int
    width: int
    parts_at_strays: bool
    doubted: int
    longest: int
    def __init__(self, max_line: int) -> None: ...
    def stream(self, data: memoryview, final: bool, most: int) -> tuple[Array, int, int]: ...
    def messages(self, data: memoryview, starts: Array, sizes: Array) -> Array: ...
