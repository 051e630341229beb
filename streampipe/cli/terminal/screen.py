"""Puts `top`'s frames on a terminal, or into a pipe, for as long as it runs."""

import asyncio
import logging
import os
import signal
import sys
import termios
import tty
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial

from rich.console import Console
from rich.control import Control
from rich.text import Text

from streampipe.cli.console import has_unicode
from streampipe.cli.terminal.frame import frame
from streampipe.cli.terminal.monitor import TrafficMonitor
from streampipe.component.context import log
from streampipe.errors import printable
from streampipe.transport.threads import in_thread, write_all

_REDRAW_SECONDS, _PRINT_SECONDS = 0.25, 1.0
_PIPE_WIDTH, _PIPE_HEIGHT = 80, 24


@asynccontextmanager
async def on_screen(monitor: TrafficMonitor, leaving: asyncio.Event) -> AsyncIterator[None]:
    """Takes over the terminal until q or Ctrl-C, and leaves the totals behind."""
    for stale in ("COLUMNS", "LINES"):  # rich would keep to these through a resize
        os.environ.pop(stale, None)
    console = Console(highlight=False)
    painter = asyncio.create_task(_paint(monitor, console, leaving))
    try:
        yield
        monitor.final = True
        await painter
    finally:
        painter.cancel()
        await asyncio.wait([painter])
    lines = frame(monitor, console.width, min(console.height - 1, _PIPE_HEIGHT), has_unicode())
    console.print(Text("\n").join(lines), soft_wrap=True)


async def _paint(monitor: TrafficMonitor, console: Console, leaving: asyncio.Event) -> None:
    """It gives the terminal back before the run drains, as a second Ctrl-C allows no tidying up."""
    loop = asyncio.get_running_loop()
    with ExitStack() as restore:
        warnings = restore.enter_context(_warnings_held_back())
        restore.enter_context(console.screen())
        if sys.stdin and sys.stdin.isatty():
            restore.enter_context(_quit_key(leaving.set))

        def draw() -> None:
            notice = printable(warnings[-1].getMessage()) if warnings else "q quits"
            notice = f"The input has ended. {notice}" if monitor.final else notice
            width, height = console.size
            lines = frame(monitor, width, height, has_unicode(), notice)
            lines[-1:-1] = [Text()] * (height - len(lines))
            for line in lines:
                line.pad_right(width - line.cell_len)
            with console:
                console.control(Control.home())
                console.print(Text("\n").join(lines), end="", soft_wrap=True)

        loop.add_signal_handler(signal.SIGWINCH, draw)
        restore.callback(loop.remove_signal_handler, signal.SIGWINCH)
        while not leaving.is_set():
            draw()
            with suppress(TimeoutError):
                await asyncio.wait_for(leaving.wait(), _REDRAW_SECONDS)
    if not monitor.final:
        monitor.run.stop()


@contextmanager
def _quit_key(on_quit: Callable[[], None]) -> Iterator[None]:
    loop, keyboard = asyncio.get_running_loop(), sys.stdin.fileno()

    def on_key() -> None:
        if not (keys := os.read(keyboard, 64)) or b"q" in keys.lower():
            on_quit()

    before = termios.tcgetattr(keyboard)
    try:
        tty.setcbreak(keyboard)
        # Ctrl-Z would leave the shell on this screen, with no cursor.
        mode = termios.tcgetattr(keyboard)
        mode[tty.CC][termios.VSUSP] = os.fpathconf(keyboard, "PC_VDISABLE")
        termios.tcsetattr(keyboard, termios.TCSANOW, mode)
        loop.add_reader(keyboard, on_key)
        yield
    finally:
        loop.remove_reader(keyboard)
        termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)


@contextmanager
def _warnings_held_back() -> Iterator[deque[logging.LogRecord]]:
    """They would tear the screen, so they are printed when it has gone."""
    held: deque[logging.LogRecord] = deque(maxlen=100)

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    log.addFilter(hold)
    try:
        yield held
    finally:
        log.removeFilter(hold)
        for record in held:
            log.handle(record)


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
