"""A base for sources that block or compute: a thread reads ahead while the loop goes on."""

import asyncio
import threading
import time
from abc import abstractmethod
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import closing, suppress

from streampipe.component import Reading, Source
from streampipe.transport.threads import caught

# Enough to keep the thread busy while the pipeline works. More only takes memory and cache.
_READ_AHEAD = 2
# A thread that is stuck, as on a dead network mount, must not keep the run from ending.
_JOIN_SECONDS = 3


class ThreadedSource(Source):
    """Runs `readings` in a thread of its own."""

    _stopping = False
    _thread: threading.Thread | None = None
    _alive_at: float | None = None  # None while the thread waits for the pipeline, or is not there

    @abstractmethod
    def readings(self) -> Generator[Reading, None, None]:
        """May block, but must look at `stopping` several times a second."""

    @property
    def stopping(self) -> bool:
        """The thread's look at it is also its sign of life."""
        if threading.current_thread() is self._thread:
            self._alive_at = time.monotonic()
        return self._stopping

    @stopping.setter
    def stopping(self, stopping: bool) -> None:
        self._stopping = stopping

    def busy_for(self) -> float:
        return 0.0 if (since := self._alive_at) is None else time.monotonic() - since

    async def read(self) -> AsyncGenerator[Reading, None]:
        loop = asyncio.get_running_loop()
        ready: asyncio.Queue[Reading | BaseException | None] = asyncio.Queue()
        room = threading.Semaphore(_READ_AHEAD)
        abandoned = threading.Event()
        ended = asyncio.Event()

        def in_loop(call: Callable[..., None], *arguments: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(call, *arguments)

        def produce() -> None:
            outcome, self._alive_at = None, time.monotonic()
            try:
                with closing(self.readings()) as readings:
                    for reading in readings:
                        if abandoned.is_set():
                            break
                        in_loop(ready.put_nowait, reading)
                        del reading
                        self._alive_at = None
                        room.acquire()
                        self._alive_at = time.monotonic()
            except:  # noqa: E722
                outcome = caught()
            self._alive_at = None
            in_loop(ready.put_nowait, outcome)
            in_loop(ended.set)

        self._thread = threading.Thread(target=produce, name="streampipe source", daemon=True)
        self._thread.start()
        try:
            while (item := await ready.get()) is not None:
                if isinstance(item, BaseException):
                    raise item
                room.release()
                yield item
        finally:
            self.stopping = True
            abandoned.set()
            room.release()
            with suppress(TimeoutError):
                async with asyncio.timeout(_JOIN_SECONDS):
                    await ended.wait()
                self._thread.join()
