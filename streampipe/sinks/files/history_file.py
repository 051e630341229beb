"""The `history` sink."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from threading import Lock
from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch, Kind, Schema
from streampipe.component import (
    Context,
    Duration,
    Sink,
    SinkSpec,
    State,
    component,
    nanoseconds,
    option,
)
from streampipe.component.spellings import FilePath
from streampipe.errors import OptionError, StreampipeError
from streampipe.transport.threads import in_thread
from streampipe.window_state import WindowState

if TYPE_CHECKING:
    from streampipe.history.database import Database


@component("history")
class HistorySpec(SinkSpec):
    """Stores an aggregate's windows in a SQLite file, for the commands `history` and `explain`.

    A window that is stored already is not added again. See [history](history.md).
    """

    reads_side = "state"

    path: FilePath = option("The file. What it holds is kept.", kw_only=False)
    keep: Duration | None = option(
        "The age at which windows are removed. By default, never.", default=None, tunable=True
    )
    detail: Duration = option(
        "The age at which windows are rolled up into longer ones.", default="1d", tunable=True
    )
    max_mb: float | None = option(
        "The size in MiB past which the oldest windows are removed.",
        default=None,
        ge=0.1,
        tunable=True,
    )

    def check(self) -> None:
        if self.path == "-":
            raise OptionError("path", "a history needs a file")
        if self.keep is not None and not nanoseconds(self.keep):
            raise OptionError("keep", "must be above 0")

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        if len(inputs) > 1:
            raise OptionError(
                "input", "a history has one input. To join probes, put a merge first."
            )
        for name, schema in inputs.items():
            if schema.kind("state") is not Kind.BYTES:
                raise OptionError(
                    "input", f'"{name}" gives no states. Name an aggregate or a merge.'
                )

    def build(self, context: Context) -> Sink:
        return HistoryFile(self, context)


class HistoryFile(Sink):
    def __init__(self, options: HistorySpec, context: Context) -> None:
        self._options, self._context = options, context
        self._database: Database | None = None
        self._busy = Lock()  # a call that was cancelled goes on in its thread

    async def open(self) -> None:
        from streampipe.history.database import Database

        path = self._options.path
        if os.path.lexists(path):  # noqa: ASYNC240
            self._database = await in_thread(partial(Database, path, writable=True))
        elif not os.access(folder := os.path.dirname(path) or ".", os.W_OK):
            raise StreampipeError(
                f"cannot make {path}: {folder} is not a folder that can be written"
            )

    async def begin(self) -> None:
        from streampipe.history.database import Database
        from streampipe.history.writer import Retention, Writer

        options = self._options
        self._database = self._database or Database(options.path, writable=True)
        await self._call(self._database.prepare)
        retention = Retention(
            keep=None if options.keep is None else nanoseconds(options.keep),
            detail=nanoseconds(options.detail),
            max_bytes=round(options.max_mb * 2**20) if options.max_mb else None,
        )
        self._writer = Writer(self._database, retention, self._context)

    async def write(self, batch: Batch, origin: str) -> None:
        def store() -> None:
            for stored in batch["state"].values:
                self._writer.store(WindowState.from_bytes(stored))

        await self._call(store)

    async def finish(self) -> None:
        await self._call(self._writer.finish)

    async def save(self) -> State:
        if self._database:
            await self._call(self._database.sync)
        return None

    async def close(self) -> None:
        if self._database and self._busy.acquire(blocking=False):
            self._database.close()

    def gauges(self) -> dict[str, Any]:
        return {"history": os.fspath(self._options.path)}

    async def _call(self, work: Callable[[], None]) -> None:
        def alone() -> None:
            with self._busy:
                work()

        await in_thread(alone)
