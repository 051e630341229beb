"""What the operators that give a row for each conversation share: tenants, and a wary clock."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component import Context, Output, State, option
from streampipe.component.options import Use, options
from streampipe.operators.tracking._packet_clock import LEAP
from streampipe.operators.tracking.packets import Packets, tenant_column, times
from streampipe.operators.tracking.tracker import AnyTable, Tracker, TrackerSpec
from streampipe.packets.frames import NO_TIME

_VNI = "vni"


@options
class ConversationSpec(TrackerSpec):
    passes_columns: ClassVar[bool] = False

    tenant: str | None = option(
        "A column of integers, such as `vlan`, that keeps networks with the same addresses apart. "
        "Rows get it too. `vni` is there if the source opens tunnels.",
        default=_VNI,
    )

    def uses(self) -> Iterator[Use]:
        if self.tenant is not None:
            yield Use(("tenant",), self.tenant, {Kind.INTEGER}, required=self.tenant != _VNI)

    def has_tenants(self, incoming: Schema) -> bool:
        return self.tenant in incoming.kinds or self.tenant not in (None, _VNI)

    def with_tenant(self, own: Schema, incoming: Schema) -> Schema:
        if self.tenant is None or not self.has_tenants(incoming):
            return own
        return replace(
            own, kinds={**own.kinds, self.tenant: own.kinds.get(self.tenant, Kind.INTEGER)}
        )


class ConversationTracker(Tracker[AnyTable]):
    """A leap of the clock is checked against the next packet's time.

    From finished files, a packet that ends its batch with a leap waits for the next batch. On a
    live stream it is checked against the wall clock.
    """

    def __init__(
        self, options: ConversationSpec, context: Context, table: AnyTable, layout: np.dtype[Any]
    ) -> None:
        super().__init__(context, table, layout)
        self._tenant = options.tenant
        self._shows_tenant = options.has_tenants(Schema.union(context.inputs.values()))
        self._waiting = Batch()

    def read(self, batch: Batch, packets: Packets) -> Output:
        """Load the table, `track`, and account for the packets."""
        raise NotImplementedError

    def process(self, batch: Batch) -> Output:
        if len(self._waiting):
            yield from self._release(int(times(batch.select(["ts"]).take(slice(1))).values[0]))
        following = self._context.wall_clock or NO_TIME
        if self._context.finished:
            *before, last = times(batch.select(["ts"]).take(slice(-3, None))).values.tolist()
            if last > min([*before, self._table.clock.time] if len(before) < 2 else before) + LEAP:
                batch, self._waiting = batch.take(slice(-1)), batch.take(np.array([-1]))
                following = last
        if len(batch):
            yield from self._read(batch, following)

    def flush(self, interrupted: bool) -> Output:
        if len(self._waiting):
            yield from self._release(NO_TIME)
        yield from super().flush(interrupted)

    @property
    def held(self) -> int:
        return len(self._waiting)

    def save(self) -> State:
        return super().save() | {"waiting": self._waiting}

    def _refill(self, state: State) -> None:
        super()._refill(state)
        self._waiting = state.get("waiting", Batch())
        if not isinstance(self._waiting, Batch) or len(self._waiting) > 1:
            raise ValueError("what waits is not one packet")

    def _release(self, following: int) -> Output:
        waiting, self._waiting = self._waiting, Batch()
        return self._read(waiting, following)

    def _read(self, batch: Batch, following: int) -> Output:
        self._table.following = following
        return self.read(batch, Packets(batch, self._context.tally, self._tenant))

    def _rows(self, entries: Array) -> Batch:
        rows = super()._rows(entries)
        if self._tenant is None or not self._shows_tenant or self._tenant in rows:
            return rows
        return rows.with_columns({self._tenant: tenant_column(entries["tenant"])})
