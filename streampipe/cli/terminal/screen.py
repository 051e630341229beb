"""Gives the terminal to `top`'s app for as long as it runs, and leaves the totals behind."""

import asyncio
import logging
import os
import sys
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from rich.console import Console
from rich.text import Text
from textual.drivers.linux_driver import LinuxDriver

from streampipe.cli.console import has_unicode
from streampipe.cli.terminal.app import TopApp
from streampipe.cli.terminal.explorer import Explorer
from streampipe.cli.terminal.frame import frame
from streampipe.component.context import log

_TOTALS_HEIGHT = 24


@asynccontextmanager
async def on_screen(
    explorer: Explorer, keyboard: int, leaving: asyncio.Event
) -> AsyncIterator[None]:
    """`keyboard` is the descriptor that keys come from."""
    for stale in ("COLUMNS", "LINES"):  # the screen would keep to these through a resize
        os.environ.pop(stale, None)
    monitor, unicode = explorer.monitor, has_unicode()
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    app = TopApp(explorer, unicode, _driver_for(keyboard))
    showing = asyncio.create_task(_show(app, leaving))
    try:
        ready = asyncio.create_task(app.is_ready.wait())
        await asyncio.wait([ready, showing], return_when=asyncio.FIRST_COMPLETED)
        ready.cancel()
        # Textual makes tasks start eagerly where Python can, and the runtime does not expect that.
        asyncio.get_running_loop().set_task_factory(None)
        yield
        monitor.final = True
        app.call_later(app.advance)
        await asyncio.wait([showing])
    finally:
        leaving.set()
        await showing
    console = Console(highlight=False)
    lines = frame(monitor, console.width, min(console.height - 1, _TOTALS_HEIGHT), unicode)
    console.print(Text("\n").join(lines), soft_wrap=True)
    for command in app.commands:
        print(f"\n{command}")
    if app.return_code:  # Textual has printed why
        sys.exit(app.return_code)


async def _show(app: TopApp, leaving: asyncio.Event) -> None:
    """It gives the terminal back before the run drains, as a second Ctrl-C allows no tidying up."""

    async def exit_when_asked() -> None:
        await leaving.wait()
        app.exit()

    watcher = asyncio.create_task(exit_when_asked())
    try:
        with _warnings_held_back() as app.warnings:
            await app.run_async(mouse=False)  # so that the mouse still selects text
    finally:
        watcher.cancel()
        if not app.explorer.monitor.final:
            app.explorer.monitor.run.stop()


def _driver_for(keyboard: int) -> type[LinuxDriver]:
    class Driver(LinuxDriver):
        """Textual's own reads stdin, which may be a capture, and draws on stderr."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.fileno, self.input_tty, self._file = keyboard, True, sys.__stdout__

    return Driver


@contextmanager
def _warnings_held_back() -> Iterator[deque[logging.LogRecord]]:
    """They would tear the screen, so they are printed when it has gone."""
    held: deque[logging.LogRecord] = deque(maxlen=100)

    def hold(record: logging.LogRecord) -> bool:
        # Each pass over a file gives its warnings again.
        if all(record.getMessage() != each.getMessage() for each in held):
            held.append(record)
        return False

    log.addFilter(hold)
    try:
        yield held
    finally:
        log.removeFilter(hold)
        for record in held:
            log.handle(record)
