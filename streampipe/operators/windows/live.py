"""Windows on a live stream, where senders' clocks differ and the run sees only part of time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array
from streampipe.batch.times import SECOND, time_text
from streampipe.component import Output, State
from streampipe.component.durations import duration_text
from streampipe.event_time import SILENT_SECONDS, Gap, LiveWatermark, Timing, is_recording
from streampipe.operators.windows.by_time import TimeWindows
from streampipe.operators.windows.plan import Plan

if TYPE_CHECKING:
    from streampipe.operators.windows.states import StateWriter

# A source learns of drops only after it has read a batch, and so made room for newer records.
_REPORTING_DELAY = SECOND // 10


@dataclass
class _Loss:
    """Records that the kernel dropped. They came after its backlog, which is still being read."""

    count: int
    until: int
    """The wall clock when the drops ended."""
    noticed: float
    after: int | None = None
    """The time of the last record before them, so far."""


class LiveWindows(TimeWindows):
    watermark_type: ClassVar[type[LiveWatermark]] = LiveWatermark
    _watermark: LiveWatermark

    def __init__(self, plan: Plan, timing: Timing, time: str, states: "StateWriter | None") -> None:
        super().__init__(plan, timing, time, states)
        self._unwatched_since: int | None = INT64_MIN  # None once the gap's end is settled
        self._first_heard: float | None = None
        self._has_records = False
        self._loss: _Loss | None = None
        self._in_turn = False

    def process(self, batch: Batch) -> Output:
        batch, times = self._timed(batch)
        if not len(times):
            return
        self._begin(times)
        self._place_loss(times)
        # With a lateness, a recording gives the same windows as the file that it came from.
        self._in_turn = self._timing.lateness_given and is_recording(int(times[0]), self._wall)
        if self._in_turn and self._context.replaying:
            yield from self._read_in_turn(batch, times)
            return
        self._in_turn = False
        self._warn_of_ahead(batch, times)
        room = self._timing.max_open // 8
        few_panes = int(times.max()) - int(times.min()) < room * self._timing.pane
        step = len(times) if few_panes else room
        for start in range(0, len(times), step):
            rows = slice(start, start + step)
            yield from self._read_together(batch.take(rows), times[rows])

    def poll(self) -> Output:
        if self._loss and self._context.now - self._loss.noticed > SILENT_SECONDS:
            self._enter_loss()
        return self._close_due()

    def tick(self) -> Output:
        watermark = self._watermark
        if self._timing.empty and not self._has_records and watermark.clock.time == INT64_MIN:
            # A link that is down from the start has only the wall clock to go by.
            began = self._wall - round(self._context.now * SECOND)
            watermark.clock.time = watermark.closed_until = began
            self._open.coverage.unwatched = Gap(INT64_MIN, began - 1)
        return super().tick()

    def flush(self, interrupted: bool) -> Output:
        self._enter_loss()
        self._watermark.delays.forget()
        return super().flush(interrupted)

    def note_loss(self, count: int, wall_clock: int) -> None:
        self._enter_loss()
        self._loss = _Loss(count, wall_clock - _REPORTING_DELAY, self._context.now)

    def save(self) -> State:
        loss = self._loss and [self._loss.count, self._loss.until, self._loss.after]
        return super().save() | {"has_records": self._has_records, "loss": loss}

    def restore(self, state: State) -> None:
        super().restore(state)
        heard = self._watermark.clock.time
        self._has_records = bool(state.get("has_records", heard != INT64_MIN or len(self._open)))
        if state.get("loss"):
            count, until, after = state["loss"]
            self._loss = _Loss(int(count), int(until), 0, None if after is None else int(after))
        if not self._has_records:
            return
        if self._context.resumable:
            self._unwatched_since = None
            return
        coverage, first_pane = self._open.coverage, self._open.first_pane
        if coverage.unwatched and coverage.unwatched.end < INT64_MAX:
            coverage.add_gap(coverage.unwatched)
        self._unwatched_since = first_pane if heard == INT64_MIN else heard
        if self._unwatched_since is not None:
            coverage.unwatched = Gap(self._unwatched_since, self._wall)

    @property
    def _wall(self) -> int:
        assert self._context.wall_clock is not None
        return self._context.wall_clock

    def _read_together(self, batch: Batch, times: Array) -> Output:
        """Add all of the records before any window closes, so that none makes another late."""
        watermark, context, quarter = self._watermark, self._context, self._timing.max_open // 4
        self._retract(int(times.min()))
        if (earlier := watermark.step_back_for(times, self._wall, context.now)) is not None:
            self._step_back(earlier, times)
        crowded = len(self._open) - self._open.panes_until(self._wall) >= quarter
        if self._open.panes_until(watermark.clock.time) >= quarter:
            watermark.delays.forget()  # a fast backfill, of which a whole second would not fit
        heard = self.last_heard
        credible = watermark.observe(times, self._wall, context.now, crowded)
        self._add(batch, times, int(times.min()), int(times.max()))
        self.last_heard = self.last_heard if credible else heard
        yield from self._close_due()
        yield from self._make_room()

    def _step_back(self, closed_until: int, times: Array) -> None:
        self._context.warn(
            f"event time steps back from {time_text(self._watermark.closed_until)} to records "
            f"dated {time_text(int(times.min()))}. A window that comes again is marked partial.",
            topic="step back",
        )
        self._open.coverage.unwatched = None
        self._open.reopen(closed_until)

    def _begin(self, times: Array) -> None:
        """Work out the event time at which this run began to watch, from its first records."""
        watermark, context, earliest = self._watermark, self._context, int(times.min())
        if not self._has_records and watermark.clock.time != INT64_MIN:
            watermark.clock.time = (
                INT64_MIN  # it was the wall clock, which the senders may not share
            )
            if not watermark.closed_until <= earliest <= self._wall:
                self._open.coverage.forget_emitted()
                self._open.reopen(INT64_MIN)
        self._has_records = True
        if (since := self._unwatched_since) is None:
            return
        first = self._first_heard is None
        self._first_heard = context.now if self._first_heard is None else self._first_heard
        if context.now - self._first_heard > SILENT_SECONDS and watermark.trusts_wall_clock:
            self._unwatched_since = None
            return
        punctual = 0 <= self._wall - earliest < 2 * SECOND
        began = (self._wall if punctual else earliest) - round(context.now * SECOND)
        end = INT64_MIN if is_recording(earliest, self._wall) else began - 1
        known = self._open.coverage.unwatched
        end = end if first else min(end, known.end if known else INT64_MIN)
        seen_whole = since == INT64_MIN and end == INT64_MIN
        self._open.coverage.unwatched = None if seen_whole else Gap(since, max(since, end))

    def _first_credible_pane(self) -> int | None:
        first = self._open.first_pane
        ahead = first is not None and first > self._wall and self._watermark.trusts_wall_clock
        return None if ahead else first

    def _is_full_ahead(self) -> bool:
        ahead = len(self._open) - self._open.panes_until(self._watermark.clock.time)
        return ahead >= self._timing.max_open // 2

    def _close_until(self, until: int, passed: bool = False) -> Output:
        if until < self._watermark.next_end:
            return ()
        if self._loss:
            until = min(until, INT64_MIN if self._loss.after is None else self._loss.after)
        slowest = self._watermark.slowest(self._wall, self._context.now, silent=not passed)
        return super()._close_until(until if self._in_turn else min(until, slowest), passed)

    def _warn_of_ahead(self, batch: Batch, times: Array) -> None:
        row = int(times.argmax())
        if (ahead := int(times[row]) - self._wall) <= SECOND:
            return
        self._context.tally.note("ahead", int((times > self._wall + SECOND).sum()))
        if self._context.may_warn("ahead"):
            record = batch.take(slice(row, row + 1)).to_dicts()[0]
            shown = ", ".join(f"{name}={value!r}" for name, value in record.items())
            self._context.warn(
                f"a record is dated {duration_text(ahead)} ahead of this machine's clock, so one "
                f"of the two clocks is wrong. It makes no other record late: {shown:.300}",
                topic="ahead",
            )

    def _place_loss(self, times: Array) -> None:
        if not (loss := self._loss):
            return
        before = times[times <= loss.until]
        if len(before) or loss.after is None:
            loss.after = int(before[-1] if len(before) else times[0])
        if len(before) < len(times):
            self._enter_loss()

    def _enter_loss(self) -> None:
        """The window where the drops began gets their count. Others that they reach are short."""
        loss, self._loss = self._loss, None
        if loss is None:
            return
        watermark, width = self._watermark, self._timing.pane
        time = watermark.clock.time if loss.after is None else loss.after
        time = loss.until if time == INT64_MIN else time
        start = max(time // width * width, watermark.next_end - self._timing.slide)
        self._open.pane(start).lost += loss.count
        in_real_time = watermark.trusts_wall_clock and not is_recording(time, loss.until)
        if in_real_time and start + width <= loss.until:
            self._open.coverage.add_gap(Gap(start + width, loss.until))
