"""What the `quantiles` and `histogram` metrics share: one compiled store for all keys."""

from streampipe.batch import Batch
from streampipe.batch.arrays import Array
from streampipe.component import Accumulator, Context, Groups, State
from streampipe.metrics.weights import whole_weights
from streampipe.sketches.quantiles._store import Store
from streampipe.sketches.quantiles.sketch import Quantiles


class QuantileStore(Accumulator):
    compiled = True

    def __init__(
        self,
        field: str,
        weight: str | None,
        targets: tuple[float, ...],
        max_bytes: int,
        context: Context,
    ) -> None:
        self._field, self._weight, self._context = field, weight, context
        self._targets, self._max_bytes = targets, max_bytes
        self._store = Store(targets, max_bytes)

    @property
    def held_groups(self) -> int:
        return len(self._store)

    def grow(self, groups: int) -> None:
        self._store.grow(groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        batch, groups, weights = whole_weights(batch, groups, self._weight, self._context)
        self._store.update(groups.ids, groups.starts, batch[self._field].values, weights)

    def merge(self, other: "QuantileStore", mapping: Array) -> None:
        self._store.merge(other._store, mapping)

    def save(self) -> State:
        return self._store.dump()

    def restore(self, state: State) -> None:
        if isinstance(state, bytes):
            self._store = Store.load(self._targets, self._max_bytes, state)
            return
        # Format 1 of states and checkpoints has a list with each sketch's own bytes.
        self._store = Store(self._targets, self._max_bytes)
        for data in state:
            self._store.append(Quantiles.from_bytes(data))
