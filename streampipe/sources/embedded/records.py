"""The `records` source: a program's own data."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterable, Generator, Iterable, Mapping
from contextlib import aclosing, nullcontext, suppress
from itertools import islice
from typing import Annotated, Any

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.records import is_bulk
from streampipe.component.account import Tally
from streampipe.component.context import Context
from streampipe.component.options import Checked, option
from streampipe.component.piping import source_function
from streampipe.component.registry import component
from streampipe.component.source import Reading, Source, SourceSpec
from streampipe.component.state import State
from streampipe.errors import NodeError
from streampipe.sources.embedded import upstream
from streampipe.sources.embedded.conversion import Converter, TimeUnit

# How long an async iterable's first record may wait for others to share its batch.
_LINGER_SECONDS = 0.02
# At a stop, how long an iterable may go on after the streams of ours that it reads have ended.
_DRAIN_SECONDS = 1.0


def _iterable(items: Any) -> Any:
    if is_bulk(items) and not isinstance(items, np.ndarray):  # a frame iterates over its columns
        is_stream = not hasattr(items, "__len__")  # which can be read only once
        return [Batch.from_arrow(items) if is_stream else items]
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable | AsyncIterable):
        raise ValueError(f"give a list or an iterable of records, not {items!r:.60}")
    return items


@component("records")
class Records(SourceSpec):
    """Dicts or numbers from a list, or in Python from any sync or async iterable.

    A number becomes a record with one field, `value`. Dataclasses and named tuples give their
    fields, and batches and data frames their rows. A sync iterable is read in the event loop, so it
    must not block. An async one is a live stream, unless it gives batches that are over an hour old
    or that come from a replayed stream.
    """

    items: Annotated[Iterable[Any] | AsyncIterable[Any], Checked(_iterable, {"type": "array"})] = (
        option("The records.", kw_only=False)
    )
    time: str | None = option("The field to read as the event time, into `ts`.", default=None)
    time_unit: TimeUnit | None = option(
        "The unit of an epoch time. By default its size decides.", default=None
    )
    batch_size: int = option("The most records in a batch.", default=2048, ge=1, le=1 << 20)

    def build(self, context: Context) -> Source:
        is_async = isinstance(self.items, AsyncIterable)
        converter = Converter(context, self.time, self.time_unit, forgiving=is_async)
        if isinstance(self.items, AsyncIterable):
            return AsyncIterableSource(self.items, self.batch_size, converter)
        return IterableSource(self.items, self.batch_size, converter)


class IterableSource(Source):
    def __init__(self, items: Iterable[Any], batch_size: int, converter: Converter) -> None:
        self._items, self._size, self._converter = items, batch_size, converter
        self._taken = 0

    def restore(self, position: State) -> None:
        self._taken = position

    async def read(self) -> AsyncGenerator[Reading, None]:
        for count, chunk in self._chunks():
            self._taken += count
            tally = Tally()
            yield Reading(self._converter.batch(chunk, tally), self._taken, tally)
            await asyncio.sleep(0)
            if self.stopping:
                return

    def _chunks(self) -> Generator[tuple[int, list[Any]], None, None]:
        """Each with the number of the iterable's items that it holds."""
        items, size = self._items, self._size
        if isinstance(items, np.ndarray) and items.dtype != object:
            parts = (items[at : at + size] for at in range(self._taken, len(items), size))
            yield from ((len(part), [part]) for part in parts)
            return
        remaining = islice(items, self._taken, None)
        for first in remaining:
            chunk = [first] if is_bulk(first) else [first, *islice(remaining, size - 1)]
            yield len(chunk), chunk


class AsyncIterableSource(Source):
    """A task pulls the items, so that a timeout never cancels the iterable itself."""

    def __init__(self, items: AsyncIterable[Any], batch_size: int, converter: Converter) -> None:
        self._items, self._size, self._converter = items, batch_size, converter
        self.upstream = upstream.Upstream(items)
        self.live, self.finished = self.upstream.live, self.upstream.finished
        self._taken = 0
        self._is_recording = False
        self._chunk: list[Any] = []
        self._begun, self._full, self._emptied = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._gathering: asyncio.Task[None] | None = None

    @property
    def replaying(self) -> bool:
        return self._is_recording or self.upstream.excuses_silence

    @replaying.setter
    def replaying(self, is_recording: bool) -> None:
        self._is_recording = is_recording

    def restore(self, position: State) -> None:
        self._taken = position

    def stop(self) -> None:
        super().stop()
        self.upstream.stop()
        self._begun.set()
        if self._gathering and not (self.upstream.closed or self.upstream.running):
            self._gathering.cancel()

    async def read(self) -> AsyncGenerator[Reading, None]:
        try:
            async with aclosing(self._chunks()) as chunks:
                async for chunk in chunks:
                    for reading in self._gaps():
                        yield reading
                    self._taken += len(chunk)
                    tally = Tally()
                    batch = self._converter.batch(chunk, tally)
                    if chunk and isinstance(chunk[-1], Batch):
                        self.note_age(batch)
                    yield Reading(batch, self._taken, tally)
        except NodeError:
            # If a file is damaged, the windows that waited for its end will still go out.
            for reading in self._gaps():
                yield reading
            raise
        for reading in self._gaps():
            yield reading
        self.upstream.end()

    def _gaps(self) -> Generator[Reading, None, None]:
        while self.upstream.gaps:
            yield Reading(Batch(), gap=self.upstream.gaps.popleft())

    async def _gather(self) -> None:
        upstream.reader.set(self.upstream)
        iterator = aiter(self._items)
        # An aiostream stream must be entered, and a generator closed.
        async with _managed(iterator):
            async for item in iterator:
                self.upstream.received += 1
                self._chunk.append(item)
                self._begun.set()
                if len(self._chunk) >= self._size or is_bulk(item):
                    self._emptied.clear()
                    self._full.set()
                    await self._emptied.wait()

    async def _chunks(self) -> AsyncGenerator[list[Any], None]:
        gathering = self._gathering = asyncio.create_task(self._gather())
        gathering.add_done_callback(lambda _: self._begun.set())
        gathering.add_done_callback(lambda _: self._full.set())
        if self.stopping:
            self.stop()
        last_running = time.monotonic()
        try:
            while self._chunk or not gathering.done():
                await _wait(self._begun, _DRAIN_SECONDS / 4 if self.stopping else None)
                await _wait(self._full, _LINGER_SECONDS)
                ready, self._chunk = self._chunk, []
                if not gathering.done():
                    self._begun.clear()
                    self._full.clear()
                    self._emptied.set()
                # An empty reading renews the time that a source has to stop in.
                if ready or self.upstream.closed:
                    yield ready
                if not self.stopping or self.upstream.closed or self.upstream.running:
                    last_running = time.monotonic()
                elif time.monotonic() - last_running > _DRAIN_SECONDS:
                    gathering.cancel()
            if not gathering.cancelled():
                gathering.result()
        finally:
            gathering.cancel()
            await asyncio.gather(gathering, return_exceptions=True)


async def _wait(event: asyncio.Event, seconds: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


def _managed(iterator: Any) -> Any:
    if hasattr(iterator, "__aenter__") and hasattr(iterator, "aclose"):
        return iterator
    return aclosing(iterator) if hasattr(iterator, "aclose") else nullcontext()


records = source_function(Records)
