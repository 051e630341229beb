"""The `kafka` sink, and the writer of raw values that it is built on."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any

import orjson

from streampipe.batch import Batch, Kind
from streampipe.component import Context, Sink, SinkSpec, State, component, option
from streampipe.output.json_text import json_lines
from streampipe.transport.kafka_client import KafkaClient, KafkaOptions
from streampipe.transport.threads import in_thread

_KEYS = (Kind.TEXT, Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN, Kind.ADDRESS, Kind.TIME)
# Encoding this many rows takes a few milliseconds, after which other tasks get a turn.
_ROWS_AT_ONCE = 4096
_POLL_SECONDS, _WATCH_SECONDS = 0.1, 0.25
_PRODUCER_SETTINGS = {
    "enable.idempotence": True,  # a retry neither repeats nor reorders
    "partitioner": "murmur2_random",  # a key goes where Java's clients would send it
    "message.timeout.ms": 120_000,
    "queue.buffering.max.kbytes": 64 << 10,
    "delivery.report.only.error": True,
}


@component("kafka")
class Kafka(SinkSpec, KafkaOptions):
    """Sends each record to a Kafka topic as a JSON object. It needs the `[kafka]` extra.

    What was sent after the last checkpoint is sent again when a killed run resumes.
    """

    key: str | None = option(
        "The column to use as each message's key, which picks its partition.",
        default=None,
        column=_KEYS,
        tunable=True,
    )

    def build(self, context: Context) -> Sink:
        return JsonMessages(self, context)


class KafkaWriter(Sink):
    """A base for sinks whose `write` calls `send`. An undelivered message stops the run."""

    _client: KafkaClient

    def __init__(self, options: KafkaOptions, context: Context) -> None:
        self._options = options
        self._context = context
        self._opened = self._closed = False
        self._failure: Any = None
        self._refused: deque[tuple[bytes, bytes | None]] = deque()
        """Messages of a batch that the broker found too large."""
        self._oversized: deque[int] = deque()
        """The sizes of those that are too large on their own."""
        self._busy = asyncio.Lock()
        self._watching: asyncio.Task[None] | None = None

    async def open(self) -> None:
        settings = {**_PRODUCER_SETTINGS, "on_delivery": self._on_delivery}
        self._client = KafkaClient("Producer", self._options, self._context, settings)
        self._opened = True
        await in_thread(self._client.find_partitions)
        self._watching = asyncio.create_task(self._watch())

    async def send(
        self, values: Sequence[bytes], keys: Sequence[bytes | None] | None = None
    ) -> None:
        """Queue the messages, waiting while the queue is full."""
        await self._work(partial(self._send, values, keys))

    async def finish(self) -> None:
        await self._work(self._flush)

    async def save(self) -> State:
        await self.finish()
        return None

    async def close(self) -> None:
        self._closed = True
        if self._watching:
            self._watching.cancel()
            await asyncio.wait([self._watching])
        if self._opened:
            self._opened = False
            self._client.raw.purge(blocking=False)
            self._client.raw.poll(0)
            del self._client.raw  # its threads end with its last reference

    def gauges(self) -> dict[str, Any]:
        return {"undelivered": len(self._client.raw) if self._opened else 0}

    def too_large(self, size: int) -> None:
        """Called for each message that is over the client's limit or the topic's."""
        raise self._client.failure("a message was not delivered", _too_large(size))

    async def _watch(self) -> None:
        """librdkafka reports only when it is polled, and no write may come for hours."""
        client = self._client
        try:
            while True:
                await asyncio.sleep(_WATCH_SECONDS)
                if client.unreachable:
                    await in_thread(self._look_for_broker)
                self._context.problem = client.outage() if client.unreachable else None
                if not self._busy.locked():
                    with client.explained("cannot send"):
                        client.raw.poll(0)
                    if self._failure or self._refused:
                        await self.send([])
        except Exception as error:
            self._context.fail(error)

    def _look_for_broker(self) -> None:
        with suppress(self._client.library.KafkaException):
            self._client.raw.list_topics(self._options.topic, _WATCH_SECONDS * 4)
            self._client.unreachable = False

    async def _work(self, step: Callable[[], None]) -> None:
        def run() -> None:
            with self._client.explained("cannot send"):
                step()
                self._send_refused()
            self._check_delivered()

        async with self._busy:
            await in_thread(run)
        while self._oversized:
            self.too_large(self._oversized.popleft())

    def _send(self, values: Sequence[bytes], keys: Sequence[bytes | None] | None) -> None:
        producer, topic = self._client.raw, self._options.topic
        for value, key in zip(values, keys or repeat(None), strict=False):
            while not self._closed:
                try:
                    producer.produce(topic, value, key)
                    break
                except BufferError:
                    producer.poll(_POLL_SECONDS)
                    self._check_delivered()
                except self._client.library.KafkaException as error:
                    if not self._is_for_size(error.args[0]):
                        raise
                    self._oversized.append(len(value))
                    break
        if not self._closed:
            producer.poll(0)

    def _flush(self) -> None:
        while not self._closed and self._client.raw.flush(_POLL_SECONDS):
            self._check_delivered()

    def _send_refused(self) -> None:
        """A broker refuses a whole batch, so each of its messages gets another try on its own."""
        if not self._refused:
            return
        self._flush()
        self._client.warn(
            "the broker refused a batch as too large, so its messages are sent one by one. Set "
            "message.max.bytes in settings to the topic's max.message.bytes.",
            topic="batch",
        )
        suspects, self._refused = self._refused, deque()
        for value, key in suspects:
            self._send([value], [key])
            self._flush()
        self._oversized += (len(value) for value, _ in self._refused)
        self._refused.clear()

    def _is_for_size(self, error: Any) -> bool:
        codes = self._client.library.KafkaError
        return error.code() in (codes.MSG_SIZE_TOO_LARGE, codes.RECORD_LIST_TOO_LARGE)

    def _on_delivery(self, error: Any, message: Any) -> None:
        if error and self._is_for_size(error):
            self._refused.append((message.value(), message.key()))
        else:
            self._failure = self._failure or error

    def _check_delivered(self) -> None:
        if self._failure:
            raise self._client.failure("a message was not delivered", self._failure)


class JsonMessages(KafkaWriter):
    def __init__(self, options: Kafka, context: Context) -> None:
        super().__init__(options, context)
        self._key = options.key

    async def write(self, batch: Batch, origin: str) -> None:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            part = batch.take(slice(start, start + _ROWS_AT_ONCE))
            keys = list(map(_key_bytes, part.get(self._key).to_list())) if self._key else None
            await self.send(json_lines(part), keys)

    def too_large(self, size: int) -> None:
        self._context.tally.drop("too_large")
        self._context.warn(f"a record was dropped: {_too_large(size)}", topic="too large")


def _too_large(size: int) -> str:
    return (
        f"at {size:,} bytes it is too large for message.max.bytes in settings, or for the topic's "
        "max.message.bytes"
    )


def _key_bytes(key: Any) -> bytes | None:
    if isinstance(key, str):
        return key.encode(errors="backslashreplace")
    return None if key is None else orjson.dumps(key)
