"""Runs a call that may block, such as a write to a full pipe, off the event loop."""

import asyncio
import os
import select
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


async def in_thread(call: Callable[[], T]) -> T:
    """Unlike `asyncio.to_thread`, a call that is stuck cannot keep the process from exiting."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(call())
        except:  # noqa: E722
            outcome.set_exception(caught())

    thread = threading.Thread(target=run, name="streampipe call", daemon=True)
    thread.start()
    try:
        return await asyncio.wrap_future(outcome)
    finally:
        if outcome.done():
            thread.join()


def caught() -> BaseException:
    """For a bare `except`, which alone sees it when a C extension raises what is no exception."""
    error: object = sys.exc_info()[1]
    return error if isinstance(error, BaseException) else RuntimeError(repr(error))


def takes_at_once(descriptor: int, size: int) -> bool:
    """Whether a write of this size need not wait for a reader. It may still wait for a disk."""
    if size > select.PIPE_BUF or os.isatty(descriptor):
        return False
    (poll := select.poll()).register(descriptor, select.POLLOUT)
    return bool(poll.poll(0))


def write_all(descriptor: int, data: bytes) -> None:
    """Unbuffered, so that nothing is left to fail at exit if the reader has gone."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:  # another process made the shared pipe non-blocking
            select.select([], [descriptor], [])
