"""The `kafka` source."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from streampipe.component import Context, Source, component, seconds, source_function
from streampipe.errors import StreampipeError
from streampipe.sources.partitions.source import Fetched, PartitionedSource, PartitionedSpec
from streampipe.sources.partitions.stalls import StallWatch
from streampipe.transport.kafka_client import KafkaClient, KafkaOptions
from streampipe.transport.threads import in_thread

# Python's cost for each batch is small at this size, and a quiet topic waits only this long.
_MESSAGES_AT_ONCE, _POLL_SECONDS = 16_384, 0.1
_CLOSE_SECONDS = 5
# One try at finding where to start. It is short enough for a stop to be noticed in time.
_ATTEMPT_SECONDS, _RETRY_SECONDS = 3.0, 0.2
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
    _watch: StallWatch

    def __init__(self, options: Kafka, context: Context) -> None:
        super().__init__(options, context, f"topic {options.topic}")
        self._options = options
        self._opened = self._closing = self._has_been_assigned = False
        self._stopped_short = False
        self._failure: Exception | None = None  # of a callback, which must not raise

    async def open(self) -> None:
        # The library insists on a group's name, even where it is never used.
        own = {"group.id": self._options.group or "streampipe", "on_commit": self._on_commit}
        settings = _CONSUMER_SETTINGS | own
        if self._options.settings.get("group.protocol") == "consumer":
            del settings["session.timeout.ms"]  # in that protocol the broker sets it
        self._client = KafkaClient("Consumer", self._options, self.context, settings)
        # A member that has crashed keeps its partitions until its session ends.
        session = (settings | dict(self._options.settings)).get("session.timeout.ms", 45_000)
        self._watch = StallWatch(self._client, join_seconds=2 * float(str(session)) / 1000)
        try:
            await in_thread(self._join)
        except Exception:
            await in_thread(self._client.raw.close)
            raise
        self._opened = True

    def stop(self) -> None:
        self._stopped_short |= not self.live and bool(self.context.problem)
        super().stop()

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
        if self._stopped_short and self.context.problem:
            raise self._client.failure("stopped before the end", self.context.problem)

    def fetch(self) -> list[Fetched]:
        client, began = self._client, time.monotonic()
        self._watch.probe(self.unfinished())
        with client.explained("cannot read"):
            messages = client.raw.consume(_MESSAGES_AT_ONCE, _POLL_SECONDS)
        if self._failure:
            raise self._failure
        by_partition: defaultdict[int, list[Any]] = defaultdict(list)
        ends: dict[int, int] = {}
        for message in messages:
            if (error := message.error()) is None:
                by_partition[message.partition()].append(message)
            elif error.code() == client.library.KafkaError._PARTITION_EOF:
                ends[message.partition()] = message.offset()
            else:
                self._on_read_error(error)
        heard = {*by_partition, *ends}
        if not self.stopping:
            self._check_progress(heard, time.monotonic() - began)
        return [self._gathered(each, by_partition[each], ends.get(each)) for each in sorted(heard)]

    def extent(self, partition: int) -> tuple[int, int]:
        # From the last fetch, so it costs no request.
        first, last = self._client.raw.get_watermark_offsets(self._at(partition), cached=True)
        return first, last

    def commit(self) -> None:
        self._commit(self.safe, wait=False)

    def is_cut_off(self) -> bool:
        return super().is_cut_off() or self._client.unreachable

    def is_connecting(self) -> bool:
        return super().is_connecting() and not self._watch.knows_cause

    def _join(self) -> None:
        if self.continues:
            self._client.speak()
        partitions = self.chosen(
            (self.continues and self._options.partitions) or self._client.find_partitions()
        )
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

    def _starts(self, partitions: Sequence[int], running: bool = False) -> list[Any]:
        """Where to begin each. Once it is `running`, a live source tries until it is stopped."""
        client, timeout = self._client, seconds(self._options.timeout)
        deadline = math.inf if running and self.live else time.monotonic() + timeout
        while not (self.stopping or self._closing):
            try:
                self._find_offsets(partitions, _ATTEMPT_SECONDS if running else timeout)
                break
            except client.library.KafkaException as error:
                if self._is_final(error.args[0]) or time.monotonic() > deadline:
                    raise client.failure("cannot find where to start", error) from None
                self._report(f"cannot find where to start: {client.describe(error)}")
                time.sleep(_RETRY_SECONDS)
        else:
            return []
        self._has_been_assigned = True
        library = client.library
        start = library.OFFSET_END if self._options.start == "latest" else library.OFFSET_BEGINNING
        return [self._at(each, self.offsets.get(each, start)) for each in partitions]

    def _find_offsets(self, partitions: Sequence[int], timeout: float) -> None:
        """A checkpoint's offsets win at first. Later, another member may have read further."""
        consumer, topic = self._client.raw, self._options.topic
        if self._options.group and partitions:
            wanted = [self._at(partition) for partition in partitions]
            for partition, offset in self._checked(consumer.committed(wanted, timeout)).items():
                ours = self.offsets.get(partition, -1)
                if offset > ours and (ours < 0 or self._has_been_assigned):
                    self.offsets[partition] = offset
        new = [partition for partition in partitions if partition not in self.offsets]
        # librdkafka can find the end itself, but if that fails it reads from the beginning.
        if new and self._options.start == "latest" and not self.continues:
            known = consumer.list_topics(topic, timeout).topics[topic].partitions
            end = self._client.library.OFFSET_END
            if led := [self._at(n, end) for n in new if n in known and known[n].leader >= 0]:
                self.offsets |= self._checked(consumer.offsets_for_times(led, timeout))

    def _checked(self, answers: list[Any]) -> dict[int, int]:
        """A request can succeed and yet fail for one partition."""
        if error := next((each.error for each in answers if each.error), None):
            raise self._client.library.KafkaException(error)
        return {each.partition: each.offset for each in answers if each.offset >= 0}

    def _on_assign(self, consumer: Any, given: list[Any]) -> None:
        try:
            starts = self._starts([each.partition for each in given], running=True)
            if starts or not given:
                (consumer.incremental_assign if self._is_cooperative() else consumer.assign)(starts)
                self.assign([*(self.assigned or ()), *(each.partition for each in starts)])
        except self._client.library.KafkaException as error:
            self._failure = self._client.failure("cannot join", error)
        except StreampipeError as error:
            self._failure = error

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
        client = self._client
        of_group = error.code() == client.library.KafkaError.GROUP_AUTHORIZATION_FAILED
        if of_group and not self._options.group:
            return  # librdkafka looks up the stand-in group, which reading does not need
        problem = client.failure("cannot read", error)
        if self._is_final(error):
            raise problem
        self._watch.refused(client.describe(error))
        self.context.warn(f"{problem}. Trying again.", topic="broker")

    def _is_final(self, error: Any) -> bool:
        codes = self._client.library.KafkaError
        refusals = (codes.TOPIC_AUTHORIZATION_FAILED, codes.GROUP_AUTHORIZATION_FAILED)
        return bool(error.fatal() or error.code() in (*refusals, codes._FATAL))

    def _check_progress(self, heard: set[int], waited: float) -> None:
        """A live topic is waited for. One that has an end fails the run after `timeout`."""
        client, watch, unfinished = self._client, self._watch, self.unfinished()
        behind = None if unfinished is None else self._clocks.behind()
        watch.note(heard & (unfinished or frozenset()), behind, waited)
        self._report(watch.problem)
        if not self.live and watch.stalled_for > (timeout := seconds(self._options.timeout)):
            if client.unreachable:
                raise client.out_of_reach()
            raise client.failure(f"gave up after the timeout of {timeout:g} s", watch.problem)

    def _report(self, problem: str | None) -> None:
        before, self.context.problem = self.context.problem, problem
        if problem and problem != before:
            said = self._client.failure("reading is held up", problem)
            self.context.warn(f"{said}. Trying again.", topic="held up")
        elif before and not problem:
            self.context.warn(f"topic {self._options.topic} can be read again", topic="recovered")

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
