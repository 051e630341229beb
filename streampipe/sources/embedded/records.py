"""The `records` source: a program's own data."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Generator, Iterable, Iterator, Mapping
from contextlib import aclosing, nullcontext, suppress
from itertools import groupby, islice
from typing import Annotated, Any, Literal

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.inference import flatten
from streampipe.component.account import Tally
from streampipe.component.context import Context, Wanted
from streampipe.component.options import Checked, option
from streampipe.component.piping import source_function
from streampipe.component.registry import component
from streampipe.component.source import Reading, Source, SourceSpec
from streampipe.component.state import State
from streampipe.errors import InputError

# How long an async iterable's first record may wait for others to share its batch.
_LINGER_SECONDS = 0.02
_NO_NUMBERS = (str, bytes, list, tuple, dict)

_Record = dict[str, Any]


def _iterable(items: Any) -> Any:
    if hasattr(items, "__arrow_c_stream__"):  # a table, which would iterate over its columns
        return [Batch.from_arrow(items)]
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable | AsyncIterable):
        raise ValueError(f"give a list or an iterable of records, not {items!r:.60}")
    return items


@component("records")
class Records(SourceSpec):
    """Dicts or numbers from a list, or in Python from any sync or async iterable.

    A number becomes a record with one field, `value`. Batches and data frames pass whole.
    A sync iterable is read in the event loop, so it must not block. An async one is a live stream,
    unless it gives batches that are over an hour old.
    """

    items: Annotated[Iterable[Any] | AsyncIterable[Any], Checked(_iterable, {"type": "array"})] = (
        option("The records.", kw_only=False)
    )
    time: str | None = option("The field to read as the event time, into `ts`.", default=None)
    time_unit: Literal["s", "ms", "us", "ns"] | None = option(
        "The unit of an epoch time. By default its size decides.", default=None
    )
    batch_size: int = option("The most records in a batch.", default=2048, ge=1, le=1 << 20)

    def build(self, context: Context) -> Source:
        return IterableSource(self, context)


class IterableSource(Source):
    def __init__(self, options: Records, context: Context) -> None:
        self.live = isinstance(options.items, AsyncIterable)
        self._options = options
        self._context = context
        self._wanted = context.wanted.plus([options.time or "ts"])
        self._taken = 0
        self._gathering: asyncio.Task[None] | None = None

    def restore(self, position: State) -> None:
        self._taken = position

    def stop(self) -> None:
        super().stop()
        if self._gathering:
            self._gathering.cancel()

    async def read(self) -> AsyncGenerator[Reading, None]:
        items = self._options.items
        if isinstance(items, AsyncIterable):
            async with aclosing(self._async_chunks(items)) as chunks:
                async for chunk in chunks:
                    yield self._reading(chunk)
            return
        for chunk in self._sync_chunks(items):
            yield self._reading(chunk)
            await asyncio.sleep(0)
            if self.stopping:
                return

    def _sync_chunks(self, items: Iterable[Any]) -> Generator[Any, None, None]:
        size = self._options.batch_size
        if isinstance(items, np.ndarray) and items.dtype != object:
            yield from (items[at : at + size] for at in range(self._taken, len(items), size))
            return
        remaining = islice(items, self._taken, None)
        for first in remaining:
            yield [first] if _is_bulk(first) else [first, *islice(remaining, size - 1)]

    async def _async_chunks(self, items: AsyncIterable[Any]) -> AsyncGenerator[list[Any], None]:
        """A task pulls the items, so that a timeout never cancels the iterable itself."""
        chunk: list[Any] = []
        begun, full, taken = asyncio.Event(), asyncio.Event(), asyncio.Event()

        async def gather() -> None:
            iterator = aiter(items)
            # An aiostream stream must be entered, and a generator closed.
            async with _managed(iterator):
                async for item in iterator:
                    chunk.append(item)
                    begun.set()
                    if len(chunk) >= self._options.batch_size or _is_bulk(item):
                        taken.clear()
                        full.set()
                        await taken.wait()

        gathering = self._gathering = asyncio.create_task(gather())
        gathering.add_done_callback(lambda _: begun.set())
        gathering.add_done_callback(lambda _: full.set())
        if self.stopping:
            gathering.cancel()
        try:
            while chunk or not gathering.done():
                await begun.wait()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LINGER_SECONDS):
                        await full.wait()
                ready, chunk = chunk, []
                if not gathering.done():
                    begun.clear()
                    full.clear()
                    taken.set()
                yield ready
            if not gathering.cancelled():
                gathering.result()
        finally:
            gathering.cancel()
            await asyncio.gather(gathering, return_exceptions=True)

    def _reading(self, chunk: Any) -> Reading:
        self._taken += len(chunk)
        items = [chunk] if isinstance(chunk, np.ndarray) else chunk
        tally = Tally()
        batch = Batch.concat(list(self._batches(items, tally)))
        if (field := self._options.time) and len(batch):
            given = batch.get(field)
            times = given.as_times(self._options.time_unit)
            tally.note("bad_time", int((times.is_missing() & ~given.is_missing()).sum()))
            batch = batch.with_columns({"ts": times})
        if self.live and items and isinstance(items[-1], Batch):
            self.note_age(batch)  # as when a file's stream has been through aiostream's `map`
        return Reading(batch, self._taken, tally)

    def _batches(self, items: list[Any], tally: Tally) -> Iterator[Batch]:
        for bulk, run in groupby(items, _is_bulk):
            if bulk:
                yield from (
                    b if isinstance(b, Batch) else Batch({"value": Column.of(b)}) for b in run
                )
                continue
            records = [flatten(r) if isinstance(r, Mapping) else {"value": r} for r in run]
            for name in sorted(self._wanted.numbers) if self.live else ():
                records = self._measurable(records, name, tally)
            yield _from_records(records, self._wanted)

    def _measurable(self, records: list[_Record], name: str, tally: Tally) -> list[_Record]:
        """One bad value must not end a stream that a service goes on feeding."""
        kept = [record for record in records if not isinstance(record.get(name), _NO_NUMBERS)]
        if len(kept) < len(records):
            tally.drop("wrong_type", len(records) - len(kept))
            value = next(v for record in records if isinstance(v := record.get(name), _NO_NUMBERS))
            problem = f'a record is skipped, because "{name}" is {value!r:.60} and not a number'
            self._context.warn(problem, topic="wrong_type")
        return kept


def _is_bulk(item: Any) -> bool:
    return isinstance(item, Batch | np.ndarray)


def _from_records(records: list[_Record], wanted: Wanted) -> Batch:
    """A field that no node reads may hold anything."""
    columns: dict[str, Column] = {}
    for name in dict.fromkeys(name for record in records for name in record):
        with nullcontext() if name in wanted else suppress(InputError):
            columns |= Batch({name: [record.get(name) for record in records]}).columns
    return Batch(columns, len(records))


def _managed(iterator: Any) -> Any:
    if hasattr(iterator, "__aenter__") and hasattr(iterator, "aclose"):
        return iterator
    return aclosing(iterator) if hasattr(iterator, "aclose") else nullcontext()


records = source_function(Records)
