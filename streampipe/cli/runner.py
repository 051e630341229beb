"""Runs a graph as a command does: with signals and a progress bar."""

import asyncio
import signal
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TypeAlias

from streampipe.cli.signals import Signals
from streampipe.runtime.run import Run

_BAR_WIDTH = 30
_BAR_AFTER_SECONDS = 0.5

Companion: TypeAlias = Callable[[asyncio.Event], AbstractAsyncContextManager[object]]
"""Entered around the run, as a view that outlasts it is. The event is set by the first signal."""
Reloader: TypeAlias = Callable[[], Awaitable[None]]


def run_pipeline(
    run: Run,
    progress: bool = True,
    companion: Companion = nullcontext,
    reload: Reloader | None = None,
) -> None:
    """With `reload`, SIGHUP calls it. The caller may block that signal until now."""
    try:
        asyncio.run(_run_pipeline(run, progress, companion, reload))
    finally:
        if reload:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)


async def _run_pipeline(
    run: Run, progress: bool, companion: Companion, reload: Reloader | None
) -> None:
    signals = Signals(run)
    async with companion(signals.stop_asked):
        helpers = [_show_progress(run)] if progress and sys.stderr.isatty() else []
        if reload:
            signals.on_hangup((asked := asyncio.Event()).set)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            helpers.append(_reload_when(asked, reload))
        tasks = [asyncio.create_task(helper) for helper in helpers]
        try:
            await run.run()
        finally:
            signals.run_has_ended = True
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def _reload_when(asked: asyncio.Event, reload: Reloader) -> None:
    """Signals that come during a reload are answered by one more."""
    while await asked.wait():
        asked.clear()
        await reload()


async def _show_progress(run: Run) -> None:
    began = time.monotonic()
    await asyncio.sleep(_BAR_AFTER_SECONDS)
    try:
        while True:
            known = [each for stage in run.sources if (each := stage.source.progress())]
            total = sum(size for _, size in known)
            # Results on the same terminal would be torn by the bar.
            if sys.stdout.isatty() and any(sink.account.received for sink in run.sinks):
                return
            if total:
                share = min(sum(done for done, _ in known) / total, 1)
                records = sum(stage.account.received for stage in run.sources)
                bar = "━" * round(share * _BAR_WIDTH)
                rate = records / (time.monotonic() - began) / 1e6
                text = f"{bar:·<{_BAR_WIDTH}} {share:4.0%}  {records:,} records, {rate:.2f} M/s"
                print(f"\x1b[K{text}\r", end="", file=sys.stderr, flush=True)
            await asyncio.sleep(0.1)
    finally:
        print("\x1b[K", end="", file=sys.stderr, flush=True)
