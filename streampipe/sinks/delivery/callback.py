"""The `callback` and `queue` sinks, for a program that embeds a pipeline."""

import asyncio
from collections.abc import Callable
from inspect import isawaitable
from typing import Annotated, Any

from streampipe.batch import Batch
from streampipe.component.context import Context
from streampipe.component.options import option
from streampipe.component.registry import component
from streampipe.component.sink import Sink, SinkSpec
from streampipe.component.spellings import python_object


@component("callback")
class Callback(SinkSpec):
    """Python only: calls a function with each batch. An async one is awaited."""

    function: Annotated[Callable[[Batch], Any], python_object("a function", callable)] = option(
        "Takes a `Batch`.", kw_only=False
    )

    def build(self, context: Context) -> Sink:
        return CallbackSink(self.function)


@component("queue")
class Queue(SinkSpec):
    """Python only: puts each batch on an `asyncio.Queue`, and None when the run ends or fails.

    Give the queue a `maxsize`, so that a slow reader holds the pipeline back.
    """

    queue: Annotated[
        asyncio.Queue[Batch | None],
        python_object("an asyncio.Queue", lambda given: isinstance(given, asyncio.Queue)),
    ] = option("The queue.", kw_only=False)

    def build(self, context: Context) -> Sink:
        return QueueSink(self.queue)


class CallbackSink(Sink):
    def __init__(self, function: Callable[[Batch], Any]) -> None:
        self._function = function

    async def write(self, batch: Batch, origin: str) -> None:
        if isawaitable(result := self._function(batch)):
            await result


class QueueSink(CallbackSink):
    def __init__(self, queue: asyncio.Queue[Batch | None]) -> None:
        super().__init__(queue.put)
        self._queue = queue
        self._ended = False

    async def finish(self) -> None:
        await self._queue.put(None)
        self._ended = True

    async def close(self) -> None:
        """The reader of a run that failed or was cancelled must not wait for ever."""
        if not self._ended:
            if self._queue.full():
                self._queue.get_nowait()
            self._queue.put_nowait(None)
