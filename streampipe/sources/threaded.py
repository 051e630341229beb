"""A base for sources that block or compute: a thread reads ahead while the loop goes on."""

import asyncio
import threading
from abc import abstractmethod
from collections.abc import AsyncGenerator, Generator
from contextlib import closing

from streampipe.component import Reading, Source

# Enough to keep the thread busy while the pipeline works. More only takes memory and cache.
_READ_AHEAD = 2


class ThreadedSource(Source):
    """Runs `readings` in a thread of its own."""

    @abstractmethod
    def readings(self) -> Generator[Reading, None, None]:
        """May block, but must look at `stopping` several times a second."""

    async def read(self) -> AsyncGenerator[Reading, None]:
        loop = asyncio.get_running_loop()
        ready: asyncio.Queue[Reading | BaseException | None] = asyncio.Queue()
        room = threading.Semaphore(_READ_AHEAD)
        abandoned = threading.Event()
        ended = asyncio.Event()

        def produce() -> None:
            outcome = None
            try:
                with closing(self.readings()) as readings:
                    for reading in readings:
                        if abandoned.is_set():
                            break
                        loop.call_soon_threadsafe(ready.put_nowait, reading)
                        del reading
                        room.acquire()
            except BaseException as error:
                outcome = error
            if not loop.is_closed():
                loop.call_soon_threadsafe(ready.put_nowait, outcome)
                loop.call_soon_threadsafe(ended.set)

        thread = threading.Thread(target=produce, name="streampipe source", daemon=True)
        thread.start()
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
            await ended.wait()
            thread.join()
