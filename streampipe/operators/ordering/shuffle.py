"""The `shuffle` operator."""

from streampipe.component import Context, Operator, OperatorSpec, Pipable, component, option
from streampipe.operators.ordering.adversary import MAX_HELD, HoldingBack


@component("shuffle")
class Shuffle(OperatorSpec):
    """Mixes a stream in a buffer of `t` records: each arrival pushes out one at random.

    It breaks up bursts much shorter than `t`, but not a slower drift. A stream of at most `t`
    records comes out in uniformly random order.
    """

    t: int = option("The most records to hold.", default=1024, ge=0, le=MAX_HELD)
    seed: int = option("The same seed gives the same order.", default=0, ge=0, lt=1 << 64)

    def build(self, context: Context) -> Operator:
        return HoldingBack(self.t, self.seed)


shuffle = Pipable(Shuffle)
