"""Windows over finished files. Any record may stand anywhere, so none closes before they end."""

from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN
from streampipe.component import Output, State
from streampipe.event_time import Timing, batch_time
from streampipe.operators.windows.by_time import TimeWindows
from streampipe.operators.windows.pane import Pane
from streampipe.operators.windows.pane_store import PaneStore
from streampipe.operators.windows.plan import Plan

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter


class FileWindows(TimeWindows):
    """With `drain_bytes`, windows go out whenever that much is spilled, and may go out again.

    That suits a cluster's workers, whose states the driver merges.
    """

    waits_for_end = True

    def __init__(
        self,
        plan: Plan,
        timing: Timing,
        time: str,
        states: "StateWriter | None",
        drain_bytes: int | None = None,
    ) -> None:
        super().__init__(plan, timing, time, states)
        self._store = PaneStore(plan, timing.pane)
        self._drain_bytes = drain_bytes

    @property
    def held(self) -> int:
        return self._store.waiting_rows

    def process(self, batch: Batch) -> Output:
        batch, times = self._timed(batch)
        watermark = self._watermark
        if watermark.closed_until != INT64_MIN and len(times):  # by an earlier run with a lateness
            late = times < watermark.next_end - self._timing.size
            self._context.tally.drop("late", int(late.sum()))
            batch, times = batch.take(~late), times[~late]
        if len(times):
            watermark.clock.time = batch_time(batch) or int(times[-1])
            yield from self._store.add(batch, times)
        if self._drain_bytes and self._store.size >= self._drain_bytes:
            yield from self.flush(interrupted=False)

    def flush(self, interrupted: bool) -> Output:
        closed_until = self._watermark.closed_until

        def close_earlier(start: int, pane: Pane) -> Output:
            if len(self._open):
                yield from self._open.close_until(start, interrupted)
            self._open.put(start, pane)

        yield from self._store.drain(close_earlier)
        yield from self._open.close_all(interrupted)
        if self._drain_bytes:
            self._open.coverage.forget_emitted()
        self._open.coverage.forget_gaps()
        self._open.reopen(closed_until)  # a finished run may be resumed when its input has grown

    def gauges(self) -> dict[str, Any]:
        spilled = self._context.spill.on_disk
        return super().gauges() | ({"spilled_bytes": spilled} if spilled else {})

    def save(self) -> State:
        return super().save() | {"store": self._store.save()}

    def _restore_stored(self, state: State) -> None:
        if "store" in state:
            self._store.restore(state["store"])
        self._store.adopt(self._open.take_panes())

    def _panes_in_memory(self) -> list[Pane]:
        return list(self._store.resident.values())
