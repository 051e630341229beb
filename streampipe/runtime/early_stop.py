"""A stop that is asked for before its run has begun, as just after `create_task`."""

import asyncio
from contextlib import suppress
from inspect import CORO_CREATED, getcoroutinestate, iscoroutine
from typing import Any


class EarlyStop:
    """Tells a stop that is meant for the next run from one that came too late for the last.

    Before the first run it can only be the former. After it, it is the former if some task has
    been created and has not had its first turn, since that task may be about to start a run.
    """

    def __init__(self) -> None:
        self._certain, self._asked = True, False
        self._asker: asyncio.Task[Any] | None = None
        self._starting: list[asyncio.Task[Any]] = []

    def ask(self) -> None:
        """Call it when no run is in progress."""
        self._asked = True
        with suppress(RuntimeError):  # no event loop is running
            self._asker = asyncio.current_task()
            self._starting += filter(_is_unstarted, asyncio.all_tasks())

    def expect_run(self) -> None:
        """A run is about to begin, so a stop from now on is meant for it."""
        self._asked, self._certain = self._is_meant(), True

    def applies(self) -> bool:
        """Call it as each run begins."""
        meant = self._is_meant()
        self._certain = self._asked = False
        self._asker, self._starting = None, []
        return meant

    def _is_meant(self) -> bool:
        awaited = any(not task.done() for task in self._starting)
        by_another = awaited and asyncio.current_task() is not self._asker
        return self._asked and (self._certain or by_another)


def _is_unstarted(task: asyncio.Task[Any]) -> bool:
    coroutine = task.get_coro()
    return iscoroutine(coroutine) and getcoroutinestate(coroutine) == CORO_CREATED
