"""The `log` source: Kafka's model with no broker, for tests and for programs that embed."""

import time
from typing import Annotated, Any

import numpy as np

from streampipe.component import Context, Source, component, option, source_function
from streampipe.component.options import Checked
from streampipe.sources.partitions.memory_log import MemoryLog
from streampipe.sources.partitions.source import Fetched, PartitionedSource, PartitionedSpec

_MESSAGES_AT_ONCE, _POLL_SECONDS = 8192, 0.02


def _memory_log(given: Any) -> MemoryLog:
    if not isinstance(given, MemoryLog):
        raise ValueError("give a MemoryLog. This source can be added only from Python.")
    return given


@component("log")
class Log(PartitionedSpec):
    """Python only: messages from a `MemoryLog`, read as `kafka` reads a topic.

    A group remembers offsets, but does not share out the partitions: use `partitions` for that.
    """

    log: Annotated[MemoryLog, Checked(_memory_log, {"not": {}})] = option("The log.", kw_only=False)

    def build(self, context: Context) -> Source:
        return LogReader(self, context)


class LogReader(PartitionedSource):
    def __init__(self, options: Log, context: Context) -> None:
        super().__init__(options, context, "the log")
        self._options = options
        self._log = options.log

    async def open(self) -> None:
        options = self._options
        partitions = self.chosen(range(self._log.partitions))
        remembered = self._log.committed(options.group) if options.group else {}
        for partition in partitions:
            first, last = self.extent(partition)
            start = last if options.start == "latest" else first
            self.offsets.setdefault(partition, remembered.get(partition, start))
        self.assign(partitions)

    async def close(self) -> None:
        self.commit()

    def fetch(self) -> list[Fetched]:
        fetched = [self._fetch(partition) for partition in sorted(self.assigned or ())]
        if not any(len(each.offsets) for each in fetched):
            time.sleep(_POLL_SECONDS)
        return fetched

    def extent(self, partition: int) -> tuple[int, int]:
        return self._log.extent(partition)

    def commit(self) -> None:
        if self._options.group:
            self._log.commit(self._options.group, self.safe)

    def _fetch(self, partition: int) -> Fetched:
        _, last = self.extent(partition)
        start = offset if (offset := self.offsets.get(partition, 0)) <= last else 0
        entries = self._log.read(partition, start, _MESSAGES_AT_ONCE)
        offsets = np.array([entry.offset for entry in entries], np.int64)
        times = np.array([entry.time for entry in entries], np.int64)
        reached = entries[-1].offset + 1 if entries else start
        end = reached if reached >= last else None
        return Fetched(partition, offsets, [entry.value for entry in entries], times, end)


log = source_function(Log)
