"""Windows of so many records. The whole stream is one that never fills."""

from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch, Column
from streampipe.batch.times import SECOND
from streampipe.component import Operator, Output, State
from streampipe.event_time import Gap
from streampipe.operators.windows.pane import Pane, window_columns
from streampipe.operators.windows.plan import Plan

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter


class CountWindows(Operator):
    def __init__(
        self, plan: Plan, count: int | None, time: str | None, states: "StateWriter | None"
    ) -> None:
        self._plan = plan
        self._states = states
        self._count = count
        self._time = time
        self._index = 0
        self._pane = Pane(plan)
        self._span: list[int] = []  # the earliest and the latest time, once one is known
        self._has_gap = False

    def process(self, batch: Batch) -> Output:
        while self._count and len(batch) >= (room := self._count - self._pane.records):
            self._add(batch.take(slice(room)))
            batch = batch.take(slice(room, None))
            yield from self._close(partial=False)
        if len(batch):
            self._add(batch)
        yield from self._plan.relieve()

    def flush(self, interrupted: bool) -> Output:
        if self._count is None:
            return self._close(partial=interrupted)
        return self._close(partial=True) if self._pane.records else ()

    def note_gap(self, gap: Gap) -> None:
        self._has_gap = True

    def note_loss(self, count: int, wall_clock: int) -> None:
        self._pane.lost += count

    def gauges(self) -> dict[str, Any]:
        return {"keys": self._pane.groups} if self._plan.by else {}

    def save(self) -> State:
        state = {"index": self._index, "span": self._span, "pane": self._pane.save()}
        state |= {"has_gap": True} if self._has_gap else {}
        return state | ({"states": self._states.save()} if self._states else {})

    def restore(self, state: State) -> None:
        self._index, self._span = state["index"], state["span"]
        self._pane = Pane.restored(self._plan, state["pane"])
        missed = self._plan.context.live and not self._plan.context.resumable  # while it was down
        self._has_gap = bool(state.get("has_gap") or (missed and self._pane.records))
        if self._states and "states" in state:
            self._states.restore(state["states"])

    def _add(self, batch: Batch) -> None:
        self._pane.add(batch)
        if self._time and self._time in batch:
            known = batch[self._time].as_times().present()
            if len(known):
                span = [*self._span, int(known.min()), int(known.max())]
                self._span = [min(span), max(span)]

    def _close(self, partial: bool) -> Output:
        pane, span, window = self._pane, self._span, {}
        partial, self._has_gap = partial or self._has_gap, False
        if self._count:
            bounds = window_columns(span[0], span[1] + 1) if span else window_columns(None, None)
            window = {**bounds, "window_index": Column.of([self._index])}
        self._pane, self._span, self._index = Pane(self._plan), [], self._index + 1
        if self._states:
            yield from self._states.write(
                pane, span=(span[0], span[1]) if span else None, partial=partial
            )
            self._states.next_round()  # a finished run may be resumed when its input has grown
            if self._states.replaces_rows:
                return
        yield from pane.results(window, (span[1] - span[0]) / SECOND if span else 0, partial)
