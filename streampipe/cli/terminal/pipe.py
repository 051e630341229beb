"""Writes `top`'s frames into a pipe, as plain text."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from streampipe.cli.console import has_unicode
from streampipe.cli.terminal.frame import frame
from streampipe.cli.terminal.monitor import TrafficMonitor
from streampipe.transport.threads import in_thread, write_all

_PRINT_SECONDS = 1.0
_PIPE_WIDTH, _PIPE_HEIGHT = 80, 24


@asynccontextmanager
async def in_pipe(monitor: TrafficMonitor, _: asyncio.Event) -> AsyncIterator[None]:
    """Prints a frame each second while packets come at their own pace, and then the totals."""

    async def print_frame() -> None:
        lines = frame(monitor, _PIPE_WIDTH, _PIPE_HEIGHT, has_unicode())
        text = "".join(f"{line.plain}\n" for line in lines) + "\n" * (not monitor.final)
        try:
            await in_thread(
                partial(write_all, sys.stdout.fileno(), text.encode(sys.stdout.encoding, "replace"))
            )
        except BrokenPipeError:
            monitor.run.stop()

    async def print_frames() -> None:
        while monitor.pace:
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), _PRINT_SECONDS)
                return
            await print_frame()

    ended = asyncio.Event()
    printer = asyncio.create_task(print_frames())
    try:
        yield
    finally:
        ended.set()
        await printer
    monitor.final = True
    await print_frame()
