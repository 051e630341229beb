"""The `kafka` source."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from streampipe.component import Context, Source, component, seconds, source_function
from streampipe.sources.partitions.source import Fetched, PartitionedSource, PartitionedSpec
from streampipe.transport.kafka_client import KafkaClient, KafkaOptions
from streampipe.transport.threads import in_thread

# Python's cost for each batch is small at this size, and a quiet topic waits only this long.
_MESSAGES_AT_ONCE, _POLL_SECONDS = 16_384, 0.1
_CLOSE_SECONDS = 5
_CONSUMER_SETTINGS = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",  # of an offset that is gone, since it loses the least
    "session.timeout.ms": 10_000,  # a restart after a crash waits this long for its partitions
    "fetch.queue.backoff.ms": 20,  # the usual second would leave a fast reader idle
    "fetch.wait.max.ms": 200,
}


@component("kafka")
class Kafka(PartitionedSpec, KafkaOptions):
    """Messages from a Kafka topic. The members of a `group` share its partitions.

    Windows wait for the slowest partition. A record with no time gets its message's timestamp.
    It needs the `[kafka]` extra.
    """

    def check(self) -> None:
        PartitionedSpec.check(self)
        KafkaOptions.check(self)

    def build(self, context: Context) -> Source:
        return KafkaReader(self, context)


class KafkaReader(PartitionedSource):
    _client: KafkaClient

    def __init__(self, options: Kafka, context: Context) -> None:
        super().__init__(options, context, f"topic {options.topic}")
        self._options = options
        self._opened = self._closing = self._has_been_assigned = False
        self._last_reached = time.monotonic()

    async def open(self) -> None:
        # The library insists on a group's name, even where it is never used.
        own = {"group.id": self._options.group or "streampipe", "on_commit": self._on_commit}
        settings = _CONSUMER_SETTINGS | own
        if self._options.settings.get("group.protocol") == "consumer":
            del settings["session.timeout.ms"]  # in that protocol the broker sets it
        self._client = KafkaClient("Consumer", self._options, self.context, settings)
        try:
            await in_thread(self._join)
        except Exception:
            await in_thread(self._client.raw.close)
            raise
        self._opened = True

    async def close(self) -> None:
        if not self._opened:
            return
        try:
            async with asyncio.timeout(_CLOSE_SECONDS):
                await in_thread(self._leave)
        except TimeoutError:
            self.context.warn(
                f"{self._client.brokers} did not answer, so the last offsets may not be committed"
            )
        finally:
            self._client.hush()

    def fetch(self) -> list[Fetched]:
        client = self._client
        with client.explained("cannot read"):
            messages = client.raw.consume(_MESSAGES_AT_ONCE, _POLL_SECONDS)
        self._watch_connection()
        by_partition: defaultdict[int, list[Any]] = defaultdict(list)
        ends: dict[int, int] = {}
        for message in messages:
            if (error := message.error()) is None:
                by_partition[message.partition()].append(message)
            elif error.code() == client.library.KafkaError._PARTITION_EOF:
                ends[message.partition()] = message.offset()
            else:
                self._on_read_error(error)
        return [
            self._gathered(partition, by_partition[partition], ends.get(partition))
            for partition in sorted({*by_partition, *ends})
        ]

    def extent(self, partition: int) -> tuple[int, int]:
        # From the last fetch, so it costs no request.
        first, last = self._client.raw.get_watermark_offsets(self._at(partition), cached=True)
        return first, last

    def commit(self) -> None:
        self._commit(self.safe, wait=False)

    def is_cut_off(self) -> bool:
        return super().is_cut_off() or self._client.unreachable

    def _join(self) -> None:
        partitions = self.chosen(self._client.find_partitions())
        with self._client.explained("cannot join"):
            if self._options.group and not self._options.partitions:
                self._client.raw.subscribe(
                    [self._options.topic],
                    on_assign=self._on_assign,
                    on_revoke=self._on_revoke,
                    on_lost=self._on_lost,
                )
            else:
                self._client.raw.assign(self._starts(partitions))
                self.assign(partitions)

    def _leave(self) -> None:
        self._closing = True
        self._commit(self.safe, wait=True)
        self._client.raw.close()

    def _starts(self, partitions: Sequence[int]) -> list[Any]:
        """A checkpoint's offsets win at first. Later, another member may have read further."""
        library = self._client.library
        if self._options.group and partitions:
            wanted = [self._at(partition) for partition in partitions]
            for found in self._client.raw.committed(wanted, seconds(self._options.timeout)):
                ours = self.offsets.get(found.partition, -1)
                if found.offset > ours and (ours < 0 or self._has_been_assigned):
                    self.offsets[found.partition] = found.offset
        self._has_been_assigned = True
        start = library.OFFSET_END if self._options.start == "latest" else library.OFFSET_BEGINNING
        return [self._at(each, self.offsets.get(each, start)) for each in partitions]

    def _on_assign(self, consumer: Any, given: list[Any]) -> None:
        partitions = [each.partition for each in given]
        if self._is_cooperative():
            consumer.incremental_assign(self._starts(partitions))
        else:
            consumer.assign(self._starts(partitions))
        self.assign([*(self.assigned or ()), *partitions])

    def _on_revoke(self, consumer: Any, taken: list[Any]) -> None:
        if not self._closing:
            # With no checkpoint to go back to, the next owner can start exactly where we are.
            self._commit(self.safe if self.context.checkpointed else self.offsets, wait=True)
        self._on_lost(consumer, taken)

    def _on_lost(self, consumer: Any, taken: list[Any]) -> None:
        if kept := (self.assigned or frozenset()) - {each.partition for each in taken}:
            self.assign(sorted(kept))
        else:
            self.assigned = None

    def _is_cooperative(self) -> bool:
        settings = self._options.settings
        strategy = str(settings.get("partition.assignment.strategy"))
        return "cooperative" in strategy or settings.get("group.protocol") == "consumer"

    def _commit(self, offsets: dict[int, int], wait: bool) -> None:
        ours = [self._at(*each) for each in offsets.items() if each[0] in (self.assigned or ())]
        if self._options.group and ours:
            try:
                self._client.raw.commit(offsets=ours, asynchronous=not wait)
            except self._client.library.KafkaException as error:
                self._on_commit(error, [])

    def _on_commit(self, error: Any, partitions: list[Any]) -> None:
        if error := error or next((each.error for each in partitions if each.error), None):
            problem = self._client.failure("cannot commit the offsets", error)
            self._client.warn(str(problem), topic="commit")

    def _on_read_error(self, error: Any) -> None:
        codes = self._client.library.KafkaError
        refusals = (codes.TOPIC_AUTHORIZATION_FAILED, codes.GROUP_AUTHORIZATION_FAILED)
        problem = self._client.failure("cannot read", error)
        if error.fatal() or error.code() in (*refusals, codes._FATAL):
            raise problem
        self.context.warn(f"{problem}. Trying again.", topic="broker")

    def _watch_connection(self) -> None:
        """librdkafka says when the brokers are gone, but not when one is back."""
        client = self._client
        if client.unreachable:
            try:
                client.raw.list_topics(self._options.topic, 0.5)
                client.unreachable = False
            except client.library.KafkaException:
                waited = time.monotonic() - self._last_reached
                if not self.live and waited > seconds(self._options.timeout):
                    raise client.out_of_reach() from None
                return
        self._last_reached = time.monotonic()

    def _gathered(self, partition: int, messages: list[Any], end: int | None) -> Fetched:
        offsets = np.array([message.offset() for message in messages], np.int64)
        milliseconds = np.array([message.timestamp()[1] for message in messages], np.int64)
        usable = (milliseconds >= 0) & (milliseconds < 2**63 // 10**6)
        times = np.where(usable, milliseconds * 10**6, time.time_ns())
        if end is not None and messages and offsets[-1] >= end:
            end = None  # more came after it
        return Fetched(partition, offsets, [message.value() for message in messages], times, end)

    def _at(self, partition: int, *offset: int) -> Any:
        return self._client.library.TopicPartition(self._options.topic, partition, *offset)


kafka = source_function(Kafka)
