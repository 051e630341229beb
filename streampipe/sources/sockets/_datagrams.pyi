from streampipe.batch.arrays import Array

class Receiver:
    def __init__(self, descriptor: int) -> None: ...
    def gather(
        self,
        seconds: float,
        data: Array,
        lengths: Array,
        times: Array,
        senders: Array,
        ports: Array,
    ) -> int: ...
