"""Gathers states in any order, on disk, and gives them back as one merged window after another."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any, NamedTuple

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import INT64_MAX
from streampipe.component import Context, Reading, Side, Source, SourceSpec, option
from streampipe.component.options import options
from streampipe.errors import InputError, StreampipeError
from streampipe.operators.windows.closed import ClosedWindows, Stretch, stretch_of
from streampipe.operators.windows.merged_window import MergedWindow, aggregate_of, check_alike
from streampipe.operators.windows.states import StateWriter
from streampipe.transport.threads import in_thread
from streampipe.window_state import WindowState, clamped

_BYTES_IN_MEMORY = 16 << 20


class _Entry(NamedTuple):
    rank: tuple[int, int, int]
    offset: int
    length: int
    origin: str


class StateSpool:
    """Memory holds only an index, and while merging, one state and the window so far."""

    def __init__(self) -> None:
        self.states = self.duplicates = 0
        self.partial = False
        """Set when some states are known to be lacking, which marks every row."""
        self.releases: asyncio.Queue[int | None] = asyncio.Queue()
        """Times by which windows may go out, and None for all. Add nothing until it is joined."""
        self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._index: dict[Stretch, dict[str, _Entry]] = {}
        self._closed = ClosedWindows()
        self._first: tuple[dict[str, Any], str] | None = None

    def close(self) -> None:
        self._file.close()

    def add(self, stored: bytes, origin: str) -> WindowState | None:
        """Hands back a state whose window has gone out. Raises `InputError` for a bad one."""
        with _from(origin):
            state = WindowState.from_bytes(stored)
            aggregate_of(state)
            self._first = self._first or (state.definition, f"those of {origin}")
            check_alike(state, *self._first)
        if (window := stretch_of(state)) not in self._index and window in self._closed:
            return state
        entries = self._index.setdefault(window, {})
        copy, rank = entries.get(state.identity), state.rank
        self.states += copy is None
        self.duplicates += copy is not None
        if copy is None or rank < copy.rank:
            entries[state.identity] = _Entry(rank, self._append(stored), len(stored), origin)
        return None

    def take(self, until: int, context: Context) -> Iterator[tuple[int, MergedWindow]]:
        """The windows that end by `until`, in order: each one's start, and its states merged."""
        for window in sorted(each for each in self._index if each[0] <= until):
            joined = None
            for entry in sorted(self._index.pop(window).values()):
                self._file.seek(entry.offset)
                with _from(entry.origin):
                    state = WindowState.from_bytes(self._file.read(entry.length))
                    joined = joined or MergedWindow(state, context)
                    joined.add(state)
            assert joined is not None
            joined.partial |= self.partial
            self._closed.add(window, ())
            yield clamped(window[1]), joined
        self._compact()

    def _append(self, stored: bytes) -> int:
        try:
            offset = self._file.seek(0, 2)
            self._file.write(stored)
            self._file.flush()
        except OSError as error:
            problem = f"cannot keep states in {gettempdir()}: {error.strerror}"
            raise StreampipeError(f"{problem}. Set TMPDIR to a folder with room.") from error
        return offset

    def _compact(self) -> None:
        kept = sum(entry.length for entries in self._index.values() for entry in entries.values())
        if kept > self._file.seek(0, 2) // 2:
            return
        with self._file as old:
            self._file = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
            for entries in self._index.values():
                for identity, entry in entries.items():
                    old.seek(entry.offset)
                    entries[identity] = entry._replace(offset=self._append(old.read(entry.length)))


@contextmanager
def _from(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


@options
class Spooled(SourceSpec):
    """Stands where an aggregate would, and gives the rows of a spool as they are released."""

    spool: StateSpool = option("The states.")
    schema: Schema = option("The aggregate's columns.", default=Schema(open=True))
    live: bool = option("Whether the states come from a live stream.", default=False)
    progress: Callable[[], tuple[int, int]] | None = option(
        "Of the workers' reading.", default=None
    )

    def columns(self) -> Schema:
        return self.schema

    def sides(self) -> dict[str, Schema]:
        return {"state": Schema({"state": Kind.BYTES})}

    def build(self, context: Context) -> Source:
        return _SpoolReader(self, context)


class _SpoolReader(Source):
    def __init__(self, options: Spooled, context: Context) -> None:
        self.live = options.live
        self._options = options
        self._spool = options.spool
        # A source's records count as coming in, so what merging tallies is left out of its account.
        self._context = Context(context.name)
        self._writer = StateWriter(self._context) if "state" in context.sides else None

    async def read(self) -> AsyncGenerator[Reading, None]:
        until: int | None = 0
        while until is not None and not self.stopping:
            until = await self._spool.releases.get()
            step = partial(next, self._readings(INT64_MAX if until is None else until), None)
            while not self.stopping and (reading := await in_thread(step)):
                yield reading
            self._spool.releases.task_done()

    def stop(self) -> None:
        super().stop()
        self._spool.releases.put_nowait(None)

    def progress(self) -> tuple[int, int] | None:
        return self._options.progress() if self._options.progress and not self.live else None

    def _readings(self, until: int) -> Iterator[Reading]:
        for start, joined in self._spool.take(until, self._context):
            hold = None if self.live else start
            for output in joined.as_state(self._writer) if self._writer else ():
                if isinstance(output, Side):
                    yield Reading(Batch(), sides=dict([output]), hold=hold)
            yield from (Reading(batch, hold=hold) for batch in joined.rows() if len(batch))
