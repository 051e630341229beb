"""What Ctrl-C, SIGTERM and SIGHUP do to a run."""

import asyncio
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from streampipe.runtime.run import Run

DRAIN_SECONDS = 10
# For when the event loop itself is stuck, as on a write to a stderr that nobody reads.
LAST_RESORT_SECONDS = 25
_PROGRESS_SECONDS = 5
# `timeout` signals its child and then its whole group, which must count as once.
_ECHO_SECONDS = 0.05


class Signals:
    """The first Ctrl-C or SIGTERM drains the run. A second ends the process at once."""

    def __init__(self, run: Run) -> None:
        self.stop_asked = asyncio.Event()
        self.run_has_ended = False
        self._run = run
        self._loop = asyncio.get_running_loop()
        self._first: float | None = None
        self._had_terminal = os.isatty(2)
        for number in (signal.SIGINT, signal.SIGTERM):
            # Registering with the loop too makes a signal wake it, whichever thread receives it.
            self._loop.add_signal_handler(number, lambda: None)
            signal.signal(number, self._on_stop)

    def on_hangup(self, reload: Callable[[], None]) -> None:
        """SIGHUP also comes when the terminal closes, and then it means stop."""

        def handle() -> None:
            if self._had_terminal and not os.isatty(2):
                if self._first is None:
                    self._on_stop(signal.SIGTERM, None)
            else:
                reload()

        self._loop.add_signal_handler(signal.SIGHUP, handle)

    def _on_stop(self, number: int, _: object) -> None:
        if self._first is not None:
            if time.monotonic() - self._first > _ECHO_SECONDS:
                # The default action needs no help from a loop or a thread that may be stuck.
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            return
        self._first = time.monotonic()
        if number == signal.SIGTERM:
            threading.Thread(target=self._last_resort, name="streampipe exit", daemon=True).start()
        self._loop.call_soon_threadsafe(self.stop_asked.set)
        if not self.run_has_ended:
            if os.isatty(2):
                os.write(2, b"\r\x1b[Kstopping; Ctrl-C again to stop at once\n")
            self._loop.call_soon_threadsafe(self._run.stop)
            self._loop.call_soon_threadsafe(self._run.limit_drain, DRAIN_SECONDS)

    def _last_resort(self) -> None:
        """It spares a run that is still writing out the windows of finished files."""
        time.sleep(LAST_RESORT_SECONDS - _PROGRESS_SECONDS)
        seen = None
        while seen != (seen := self._rows_from_files()):
            time.sleep(_PROGRESS_SECONDS)
        waiting = sum(sink.unwritten for sink in self._run.sinks)
        message = f"error: still stuck after SIGTERM, with {waiting:,} rows not delivered\n"
        saying = threading.Thread(target=_say, args=[message], daemon=True)
        saying.start()
        saying.join(0.5)
        os._exit(1)

    def _rows_from_files(self) -> int:
        return sum(stage.account.sent for stage in self._run.operators if not stage.context.live)


def _say(message: str) -> None:
    with suppress(OSError):
        os.write(2, message.encode())
