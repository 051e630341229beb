"""The `streampipe` command, with an operator that joins many passes of a capture into one."""

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.times import SECOND
from streampipe.cli import main
from streampipe.component import Context, Operator, OperatorSpec, Output, component


@component("looped")
class Looped(OperatorSpec):
    """Whenever time starts again, moves it on to where it had got to."""

    def build(self, context: Context) -> Operator:
        return Looping()


class Looping(Operator):
    def __init__(self) -> None:
        self._shift = self._last = 0

    def process(self, batch: Batch) -> Output:
        times = batch["ts"].values
        if times[0] < self._last - SECOND // 2:
            self._shift += self._last - int(times[0]) + 1000
        self._last = int(times[-1])
        yield batch.with_columns({"ts": Column(Kind.TIME, times + self._shift)})


if __name__ == "__main__":
    main()
