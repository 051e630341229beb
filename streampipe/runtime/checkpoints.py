"""Checkpoints: when they are made, and the folder that keeps the latest."""

from __future__ import annotations

import asyncio
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from streampipe.component import Duration, State, option, seconds
from streampipe.component.context import log
from streampipe.component.options import Options, options
from streampipe.component.spellings import FilePath
from streampipe.component.state import pack, unpack
from streampipe.envelope import sealed_parts, unseal
from streampipe.errors import (
    ConfigError,
    InputError,
    NodeError,
    OptionError,
    StreampipeError,
    explain,
    printable,
)
from streampipe.runtime.definitions import Changes, definitions
from streampipe.runtime.graph import Graph
from streampipe.runtime.run import Positions, Run
from streampipe.runtime.snapshot import UnfitConfig, restore_snapshot, take_snapshot
from streampipe.transport.disk import sync_folder
from streampipe.transport.threads import in_thread

TAG, VERSION = b"CKPT", 2


@options
class CheckpointOptions(Options):
    """Saves the pipeline's state, so that a run that is stopped or killed resumes where it was."""

    path: FilePath = option("A folder for this pipeline alone.")
    every: Duration = option("The time between checkpoints.", default="5s")

    def check(self) -> None:
        if seconds(self.every) < 0.001:
            raise OptionError("every", "must be at least 1ms")

    def files_read(self) -> list[str]:
        return []

    def files_written(self) -> list[str]:
        return [os.path.join(self.path, name) for name in ("checkpoint", "checkpoint.new", "lock")]


class Checkpoints:
    """The run pauses only while its state is copied. It goes on while the copy is written."""

    def __init__(self, settings: CheckpointOptions) -> None:
        self.folder = Path(settings.path)
        self._file = self.folder / "checkpoint"
        self.every = seconds(settings.every)
        self._defined: tuple[Graph, State] | None = None
        self._due = 0.0
        self._storing: asyncio.Task[None] | None = None

    @contextmanager
    def resuming(self, run: Run) -> Iterator[None]:
        """Hold the folder, and put `run` in the state of its checkpoint if it has one."""
        with self._lock():
            if self._file.exists():
                changes = self._restore(run)
                log.info("resuming from %s. The account covers the earlier runs too.", self._file)
                if changes:
                    log.info("the config has changed since: %s", changes)
            yield

    async def save_if_due(self, run: Run) -> None:
        if self._storing and self._storing.done():
            await self._stored()
        if not self._storing and time.monotonic() >= self._due:
            await self._begin(run)

    async def save(self, run: Run) -> None:
        """Make a checkpoint now, and wait until it is on the disk."""
        await self._stored()
        await self._begin(run)
        await self._stored()

    async def close(self) -> None:
        """A write cannot be cancelled, and it must not outlast the lock or the sources."""
        if self._storing:
            await asyncio.gather(self._storing, return_exceptions=True)

    def _lock(self) -> BinaryIO:
        """The kernel drops the lock with the process, so a crash leaves nothing to clean up."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            lock = open(self.folder / "lock", "ab", opener=_open_private)  # noqa: SIM115
        except OSError as error:
            cause = "it is a file" if self.folder.is_file() else error.strerror
            raise NodeError(
                "checkpoint", f"cannot use the folder {self.folder}: {cause}"
            ) from error
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            lock.close()
            if isinstance(error, BlockingIOError):
                raise NodeError("checkpoint", f"another process is using {self.folder}") from None
            raise NodeError("checkpoint", f"cannot lock {lock.name}: {error.strerror}") from error
        return lock

    def _restore(self, run: Run) -> Changes:
        try:
            saved = unpack(unseal(self._file.read_bytes(), TAG, VERSION, "checkpoint")[1])
            return restore_snapshot(run, saved)
        except UnfitConfig as error:
            raise ConfigError(self._refusal(run, explain(error))) from None
        except (StreampipeError, OSError) as error:
            raise InputError(self._refusal(run, explain(error))) from error
        except Exception as error:  # a component may fail in any way on a state that is not its own
            cause = f"it is damaged ({explain(error):.200})"
            raise InputError(self._refusal(run, cause)) from error

    def _refusal(self, run: Run, cause: str) -> str:
        outputs = [
            paths[0]
            for sink in run.sinks
            if (paths := sink.node.spec.files_written()) and paths[0] != "-"
            if os.path.exists(paths[0]) and not getattr(sink.node.spec, "append", False)
        ]
        kept = f"A new start would keep the old output, {', '.join(outputs)}, by adding .old. "
        return printable(
            f"cannot resume from {self._file}: {cause.rstrip('.')}. {kept * bool(outputs)}"
            f"Nothing was changed. To start again from the beginning, move {self.folder} away."
        )

    async def _begin(self, run: Run) -> None:
        if not self._defined or self._defined[0] is not run.graph:
            self._defined = run.graph, definitions(run.graph)
        with run.paused():
            await run.settle([sink for sink in run.sinks if not sink.sheds])
            snapshot = None if run.lost_results else await take_snapshot(run)
            if run.lost_results:
                return  # the last checkpoint is then the one to resume from
            payload = pack({"definitions": self._defined[1], **(snapshot or {})})
        self._storing = asyncio.create_task(self._store(payload, run, run.positions()))

    async def _stored(self) -> None:
        if self._storing:
            await asyncio.shield(self._storing)
            self._storing = None

    async def _store(self, payload: bytes, run: Run, positions: Positions) -> None:
        try:
            await in_thread(partial(self._write, payload))
        except OSError as error:
            raise NodeError("checkpoint", f"cannot write {self._file}: {error.strerror}") from error
        await run.commit(positions)
        self._due = time.monotonic() + self.every

    def _write(self, payload: bytes) -> None:
        """The old checkpoint stays whole until the new one is on the disk."""
        draft = self._file.with_suffix(".new")
        try:
            with open(draft, "wb", opener=_open_private) as file:
                file.writelines(sealed_parts(TAG, VERSION, payload))
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self._file)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(self.folder)


def _open_private(path: str, flags: int) -> int:
    """A checkpoint holds records. A file that an earlier release left is made private too."""
    descriptor = os.open(path, flags, 0o600)
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, 0o600)
    return descriptor
