"""Replays any source at a multiple of the pace at which its records happened."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streampipe.batch import Batch, Kind
from streampipe.batch.times import DAY, SECOND
from streampipe.component import Context, Reading, Source, SourceSpec, State, Wanted, option
from streampipe.component.options import options

# Records that are due within this long go together: smooth to the eye, and still in batches.
_STEP_SECONDS = 0.02


@options
class PacedSpec(SourceSpec):
    speed: float | None = option(
        "Replay at this multiple of real time. By default, as fast as possible.",
        default=None,
        ge=1e-6,
        le=1e9,
        tunable=True,
    )

    def paced(self, context: Context, build: Callable[[Context], Source]) -> Source:
        if self.speed is None:
            return build(context)
        timed = replace(context, wanted=context.wanted.plus(["ts"]))
        return Paced(build(timed), self.speed, context)


class Paced(Source):
    """Cuts batches by event time alone, so the output does not depend on the machine's load.

    Its position is the source's before a batch, and how many rows of that batch have gone.
    """

    def __init__(self, source: Source, speed: float, context: Context) -> None:
        self.live = source.live
        self._source, self._speed, self._context = source, speed, context
        self._before: State = None
        self._sent = 0
        self._origin: tuple[int, float] | None = None
        self._stopped = asyncio.Event()

    async def open(self) -> None:
        await self._source.open()

    async def close(self) -> None:
        await self._source.close()

    def stop(self) -> None:
        super().stop()
        self._source.stop()
        self._stopped.set()

    def restore(self, position: State) -> None:
        self._before, self._sent = position[0], int(position[1])
        if self._before is not None:
            self._source.restore(self._before)

    def can_give(self, wanted: Wanted) -> bool:
        return False  # the batch that it is handing out may last for hours

    def progress(self) -> tuple[int, int] | None:
        return self._source.progress()

    def gauges(self) -> dict[str, Any]:
        return self._source.gauges()

    async def read(self) -> AsyncGenerator[Reading, None]:
        async with aclosing(self._source.read()) as readings:
            async for reading in readings:
                self.replaying, batch = self._source.replaying, reading.batch
                for end, due in self._steps(batch):
                    if end <= self._sent:
                        continue
                    await self._wait_for(due)
                    if self.stopping and not self.live:
                        return
                    step, self._sent = batch.take(slice(self._sent, end)), end
                    if end < len(batch):
                        yield Reading(step, [self._before, end])
                    else:
                        batch = step
                        break
                else:
                    batch = Batch()
                self._before, self._sent = reading.position, 0
                yield replace(reading, batch=batch, position=[self._before, 0])

    def _steps(self, batch: Batch) -> Iterator[tuple[int, int | None]]:
        """Where each step ends, and the event time at which it is due."""
        column = batch.get("ts")
        rows = np.flatnonzero(~column.is_missing())
        if column.kind is not Kind.TIME or not len(rows):
            if len(batch):
                self._context.warn("records with no time cannot be paced", once=True)
            yield len(batch), None
            return
        times = column.values[rows]
        if len(times) >= 3:  # the median of three, so that one wrong date stalls nothing
            middle = np.sort([times[:-2], times[1:-1], times[2:]], axis=0)[1]
            # Neighbours cannot vouch for the ends, so those are doubted only when far off.
            ends = times[[0, -1]]
            ends = np.where(abs(ends - middle[[0, -1]]) > DAY, middle[[0, -1]], ends)
            times = np.concatenate([ends[:1], middle, ends[1:]])
        times = np.maximum.accumulate(times)
        steps = times // max(round(_STEP_SECONDS * self._speed * SECOND), 1)
        firsts = np.flatnonzero(np.diff(steps, prepend=steps[0] - 1))
        yield from zip(
            [*rows[firsts[1:]].tolist(), len(batch)], times[firsts].tolist(), strict=True
        )

    async def _wait_for(self, due: int | None) -> None:
        if due is None:
            return
        first, began = self._origin = self._origin or (due, time.monotonic())
        if (wait := began + (due - first) / SECOND / self._speed - time.monotonic()) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._stopped.wait()
