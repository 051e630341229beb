"""A run's housekeeping: its tasks, the sources and sinks that it has open, and its interludes."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from streampipe.errors import NodeError, StreampipeError, explain
from streampipe.runtime.stages import Stage

_POLL_SECONDS = 0.1


class Supervisor:
    """A failure in any of a node's tasks or threads ends the run, and names the node."""

    def __init__(self) -> None:
        self._tasks = asyncio.TaskGroup()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._failure: NodeError | None = None
        self._failed = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._loop = asyncio.get_running_loop()
        try:
            async with self._tasks:
                watching = self._tasks.create_task(self._watch())
                yield
                watching.cancel()
        except BaseExceptionGroup as failures:
            first = failures.exceptions[0]
            raise first from first.__cause__
        if self._failure:
            raise self._failure

    def start(self, stage: Stage, work: Coroutine[Any, Any, None]) -> None:
        task = self._tasks.create_task(work)
        task.add_done_callback(lambda _: self._check_not_cancelled(stage, task))

    def fail(self, node: str, error: BaseException) -> None:
        """It may be called from any thread."""
        if self._failure is None:
            failure = NodeError(node, explain(error))
            failure.__cause__, self._failure = error, failure
        if self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._failed.set)

    def _check_not_cancelled(self, stage: Stage, task: asyncio.Task[None]) -> None:
        """A task that awaits something cancelled ends quietly, and its group does not mind."""
        if task.cancelled() and not task.cancelling():
            self.fail(stage.node.name, StreampipeError("something that it awaited was cancelled"))

    async def _watch(self) -> None:
        await self._failed.wait()
        assert self._failure is not None
        raise self._failure


class OpenEnds:
    """The sources and sinks that are still to be closed."""

    def __init__(self) -> None:
        self._stages: list[Stage] = []

    def __contains__(self, stage: Stage) -> bool:
        return stage in self._stages

    def hold(self, stages: Iterable[Stage]) -> None:
        self._stages += stages

    async def close(self, stage: Stage) -> None:
        self._stages.remove(stage)
        await stage.close()

    async def close_all(self) -> None:
        async with AsyncExitStack() as stack:
            for stage in self._stages:
                stack.push_async_callback(self.close, stage)


class Interlude:
    """A step that another task wants the scheduler to take between two batches."""

    def __init__(self) -> None:
        self._step: Callable[[], Awaitable[None]] | None = None
        self._done = asyncio.Event()
        self._succeeded = self.closed = False

    @property
    def is_asked(self) -> bool:
        return self._step is not None

    async def ask(
        self, step: Callable[[], Awaitable[None]], obstacle: Callable[[], str | None]
    ) -> None:
        """One at a time. Until the step has begun, an obstacle or a cancellation withdraws it."""
        self._step, self._done, self._succeeded = step, asyncio.Event(), False
        try:
            while not (self._succeeded or self.closed):
                if self.is_asked and (problem := obstacle()):
                    raise StreampipeError(problem)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_POLL_SECONDS):
                        await self._done.wait()
        finally:
            self._step = None
        if not self._succeeded:
            raise StreampipeError("the run has ended")

    async def give(self) -> None:
        step, self._step, done = self._step, None, self._done
        assert step is not None
        await step()
        self._succeeded = done is self._done
        done.set()

    def close(self) -> None:
        self.closed = True
        self._done.set()
