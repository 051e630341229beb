"""Checkpoints: the state of every node at one moment between two batches, in one file."""

from __future__ import annotations

import fcntl
import os
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streampipe.component import Duration, State, option, seconds
from streampipe.component.blocking import in_thread
from streampipe.component.options import Options, options
from streampipe.component.spellings import FilePath
from streampipe.component.state import pack, unpack
from streampipe.envelope import seal, unseal
from streampipe.errors import InputError, NodeError, OptionError, StreampipeError, explain
from streampipe.runtime.graph import Graph

if TYPE_CHECKING:
    from streampipe.runtime.run import Run

_TAG, _VERSION = b"CKPT", 1


@options
class CheckpointOptions(Options):
    """Saves the pipeline's state, so that a run that is stopped or killed resumes where it was."""

    path: FilePath = option("A folder for this pipeline alone.")
    every: Duration = option("The time between checkpoints.", default="5s")

    def check(self) -> None:
        if seconds(self.every) < 0.001:
            raise OptionError("every", "must be at least 1ms")


class Checkpoints:
    def __init__(self, settings: CheckpointOptions) -> None:
        self._folder = Path(settings.path)
        self._file = self._folder / "checkpoint"
        self._every = seconds(settings.every)
        # The first is due at once: it records where each output file ended before this run.
        self._due = 0.0

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The kernel drops the lock with the process, so a crash leaves nothing to clean up."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with open(self._folder / "lock", "a") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StreampipeError(f"another process is using {self._folder}") from None
            yield

    def restore(self, run: Run) -> None:
        if not self._file.exists():
            return
        try:
            saved = unpack(unseal(self._file.read_bytes(), _TAG, _VERSION, "checkpoint")[1])
            _check_same_config(saved["config"], _described(run.graph))
            _restore(run, saved)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            cause = error if isinstance(error, InputError) else f"it is damaged ({explain(error)})"
            raise InputError(
                f"cannot resume from {self._file}: {cause}. Nothing was changed. "
                "To start again, move that folder away."
            ) from error

    async def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            await self.save(run)

    async def save(self, run: Run) -> None:
        await run.settle()
        if any(sink.gone for sink in run.sinks):
            return  # results were lost, so the last checkpoint is the one to resume from
        data = pack({"config": _described(run.graph), **await _snapshot(run)})
        try:
            await in_thread(partial(self._write, data))
        except OSError as error:
            raise NodeError("checkpoint", f"cannot write {self._file}: {error.strerror}") from error
        await run.commit()
        self._due = time.monotonic() + self._every

    def _write(self, payload: bytes) -> None:
        """The old checkpoint stays whole until the new one is on the disk."""
        draft = self._file.with_suffix(".new")
        try:
            with open(draft, "wb") as file:
                file.write(seal(_TAG, _VERSION, payload))
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self._file)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


async def _snapshot(run: Run) -> State:
    states = {}
    for sink in run.sinks:
        with sink.blamed():
            states[sink.node.name] = await sink.sink.save()
    for stage in run.operators:
        with stage.blamed():
            states[stage.node.name] = [stage.operator.save(), stage.flushed]
    for source in run.sources:
        states[source.node.name] = [source.position, source.time]
    return {
        "states": states,
        "accounts": {name: stage.account.save() for name, stage in run.stages.items()},
        "turns": [stage.node.name for stage in run.turns],
    }


def _restore(run: Run, saved: State) -> None:
    states = saved["states"]
    for name, each in run.stages.items():
        each.account.restore(saved["accounts"][name])
    for sink in run.sinks:
        sink.sink.restore(states[sink.node.name])
    for stage in run.operators:
        state, stage.flushed = states[stage.node.name]
        stage.operator.restore(state)
    for source in run.sources:
        source.position, source.time = states[source.node.name]
        if source.position is not None:
            source.source.restore(source.position)
    # Sources that had ended go first, so that they end again before the others go on.
    place = {name: index for index, name in enumerate(saved["turns"])}
    run.turns = deque(sorted(run.sources, key=lambda source: place.get(source.node.name, -1)))


def _described(graph: Graph) -> dict[str, Any]:
    return {name: [_plain(node.spec), list(node.inputs)] for name, node in graph.nodes.items()}


def _plain(value: Any) -> Any:
    """Options as JSON values. Defaults are left out, so that a release can add an option."""
    if isinstance(value, Options):
        given = [
            [each.name, _plain(getattr(value, each.name))]
            for each in sorted(fields(value), key=lambda each: each.name)
            if each.repr  # not a secret, which may be changed and must not be stored
            and (
                each.default is MISSING or _plain(getattr(value, each.name)) != _plain(each.default)
            )
            and (
                each.default_factory is MISSING
                or getattr(value, each.name) != each.default_factory()
            )
        ]
        return [["type", value.type_name], *given]
    if isinstance(value, Mapping):
        return [[str(key), _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple) and len(value) <= 10_000:
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, timedelta) else type(value).__name__


def _check_same_config(saved: dict[str, Any], current: dict[str, Any]) -> None:
    for name in dict.fromkeys([*current, *saved]):
        if name not in saved or name not in current:
            raise InputError(f'the node "{name}" was {"added" if name in current else "removed"}')
        before, after = (
            dict(side[name][0]) | {"input": side[name][1]} for side in (saved, current)
        )
        if changed := [key for key in before | after if before.get(key) != after.get(key)]:
            raise InputError(f'the config of "{name}" has changed ({", ".join(changed)})')
