"""Runs a graph as a command does: with signals, a progress bar and a closing account."""

import asyncio
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, TypeAlias

from streampipe.runtime.run import Run

_BAR_WIDTH = 30
_BAR_AFTER_SECONDS = 0.5
# `timeout` signals its child and then its whole group, which must count as once.
_ECHO_SECONDS = 0.05

Companion: TypeAlias = Callable[[asyncio.Event], AbstractAsyncContextManager[object]]
"""Entered around the run, as a view that outlasts it is. The event is set by the first signal."""


def run_pipeline(run: Run, progress: bool = True, companion: Companion = nullcontext) -> None:
    """The first Ctrl-C or SIGTERM drains the run. A second ends the process at once."""
    asyncio.run(_run_pipeline(run, progress, companion))


async def _run_pipeline(run: Run, progress: bool, companion: Companion) -> None:
    loop = asyncio.get_running_loop()
    signalled, ended = asyncio.Event(), False
    first_signal: float | None = None

    def on_signal(number: int, _: object) -> None:
        nonlocal first_signal
        if first_signal is not None:
            if time.monotonic() - first_signal > _ECHO_SECONDS:
                # The default action needs no help from a loop or a thread that may be stuck.
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            return
        first_signal = time.monotonic()
        loop.call_soon_threadsafe(signalled.set)
        if not ended:
            if os.isatty(2):
                os.write(2, b"\r\x1b[Kstopping; Ctrl-C again to stop at once\n")
            loop.call_soon_threadsafe(run.stop)

    # Registering with the loop too makes a signal wake it, whichever thread receives it.
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, lambda: None)
        signal.signal(number, on_signal)
    async with companion(signalled):
        shown = progress and sys.stderr.isatty()
        bar = asyncio.create_task(_show_progress(run)) if shown else None
        try:
            await run.run()
        finally:
            ended = True
            if bar:
                bar.cancel()
                await asyncio.gather(bar, return_exceptions=True)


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


def print_account(report: dict[str, Any]) -> None:
    """A line a node, on stderr."""
    rows = [("node", "in", "out", "")]
    for name, node in report["nodes"].items():
        remarks = [f"absorbed {node['absorbed']:,}"] if node["absorbed"] else []
        remarks += [f"held {node['held']:,}"] if node["held"] else []
        remarks += [f"dropped {count:,} {why}" for why, count in node["dropped"].items()]
        noted = {what: n for what, n in node["noted"].items() if what not in node["dropped"]}
        remarks += [f"{count:,} {what}" for what, count in noted.items()]
        left = node["out"] + node["absorbed"] + node["held"] + sum(node["dropped"].values())
        if unexplained := node["in"] + node["produced"] - left:
            remarks.append(f"{abs(unexplained):,} NOT ACCOUNTED FOR")
        if t_needed := node.get("gauges", {}).get("t_needed"):
            remarks.append(f"out of order: a reorder of {t_needed:,} records sorts it")
        rows.append((name, f"{node['in']:,}", f"{node['out']:,}", ", ".join(remarks)))
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for name, received, sent, remark in rows:
        line = f"{name:<{widths[0]}}  {received:>{widths[1]}}  {sent:>{widths[2]}}  {remark}"
        print(line.rstrip(), file=sys.stderr)
