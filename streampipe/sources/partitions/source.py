"""A base for sources that read messages by partition and offset."""

import time
from abc import abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN, Array
from streampipe.component import Context, Reading, State, option
from streampipe.component.options import options
from streampipe.component.parser import Messages
from streampipe.errors import InputError, OptionError
from streampipe.event_time import batch_time
from streampipe.sources.decoding import DecodingSpec
from streampipe.sources.partitions.clocks import PartitionClocks
from streampipe.sources.threaded import ThreadedSource

COMMIT_SECONDS = 5.0


@options
class PartitionedSpec(DecodingSpec):
    group: str | None = option(
        "The consumer group, which remembers the offsets. With none, nothing is committed.",
        default=None,
        min_length=1,
    )
    partitions: Sequence[int] | None = option(
        "Read just these partitions, whatever the rest of the group does.",
        default=None,
        min_length=1,
    )
    start: Literal["earliest", "latest"] = option(
        "Where to begin a partition that neither a checkpoint nor the group has an offset for.",
        default="earliest",
        tunable=True,
    )
    stop_at_end: bool = option(
        "End at the offsets where the partitions ended when reading began, as a file would.",
        default=False,
        tunable=True,
    )

    def check(self) -> None:
        super().check()
        self.check_carried(in_messages=True)
        if self.partitions and len(set(self.partitions)) < len(self.partitions):
            raise OptionError("partitions", "a partition is given twice")


class Fetched(NamedTuple):
    """Messages of one partition, in order of offset."""

    partition: int
    offsets: Array
    values: Sequence[bytes | None]
    times: Array
    end: int | None = None
    """The offset at which the partition ended, if that came next."""


class PartitionedSource(ThreadedSource):
    """Keeps the offsets, the event times and the account. A subclass fetches and commits."""

    resumable = True

    def __init__(self, spec: PartitionedSpec, context: Context, origin: str) -> None:
        self.live = not spec.stop_at_end
        self.context = context
        self.offsets: dict[int, int] = {}
        """The next offset to read in each partition that has been begun."""
        self.assigned: frozenset[int] | None = None
        """None while it is not known which partitions are ours."""
        self.safe: dict[int, int] = {}
        """The offsets that may be committed."""
        self.continues = False
        """Set before `open` if an earlier reader found `partitions`. No broker need be up."""
        self._unheard: frozenset[int] = frozenset()
        self._spec = spec
        self._origin = origin
        self._parser = spec.new_parser(context, origin)
        self._clocks = PartitionClocks()
        self._stop_at: dict[int, int] = {}
        self._finished: set[int] = set()
        self._lags: dict[int, int] = {}

    @abstractmethod
    def fetch(self) -> list[Fetched]:
        """Wait about a tenth of a second at most."""

    @abstractmethod
    def extent(self, partition: int) -> tuple[int, int]:
        """The first offset that is kept and the next to be written, or negative if unknown."""

    @abstractmethod
    def commit(self) -> None:
        """Give the group the `safe` offsets of the assigned partitions, without waiting."""

    def is_cut_off(self) -> bool:
        """Whether there may be messages that cannot be fetched just now."""
        return self.assigned is None

    def is_connecting(self) -> bool:
        """Whether a partition has yet to give a message or its end, for no known reason."""
        return bool(self._unheard)

    def assign(self, partitions: Sequence[int]) -> None:
        self.assigned = self._unheard = frozenset(partitions)
        self._clocks.follow(self.assigned - self._finished, time.monotonic())

    def unfinished(self) -> frozenset[int] | None:
        return None if self.assigned is None else self.assigned - self._finished

    def chosen(self, existing: Sequence[int]) -> Sequence[int]:
        for partition in self._spec.partitions or ():
            if partition not in existing:
                problem = f"{self._origin} has no partition {partition}: it has {len(existing)}"
                raise OptionError("partitions", problem)
        return self._spec.partitions or existing

    def restore(self, position: State) -> None:
        self.offsets = dict(position["offsets"])
        if not all(type(n) is int and 0 <= n < 2**63 for pair in position["offsets"] for n in pair):
            raise InputError("its offsets are damaged")
        if position["parser"] is not None:
            self._parser.restore(position["parser"])

    async def committed(self, position: State) -> None:
        self.safe = dict(position["offsets"])

    def gauges(self) -> dict[str, Any]:
        lags = self._lags
        by_partition = {str(partition): lag for partition, lag in lags.items()}
        figures = {"partitions": len(self.assigned or ()), "lag": sum(lags.values())}
        return {**figures, "lag_by_partition": by_partition}

    def readings(self) -> Generator[Reading, None, None]:
        watermark: int | None = INT64_MIN
        sent_offsets: dict[int, int] = {}
        sent_safe = self.safe
        commit_due = time.monotonic() + COMMIT_SECONDS
        yield Reading(Batch(), hold=watermark)
        while not self.stopping and not self._is_finished():
            fetched = self.fetch()
            now, cut_off = time.monotonic(), self.is_cut_off()
            if cut_off or (watermark is None and any(len(each.offsets) for each in fetched)):
                self._clocks.wake(now)
                if watermark is None:  # a batch's watermark applies only once it is through
                    yield Reading(Batch(), hold=(watermark := INT64_MIN))
            batch = Batch.concat([self._take(each, now) for each in fetched])
            self._unheard -= {each.partition for each in fetched}
            self._measure_lag()
            before, watermark = watermark, INT64_MIN if cut_off else self._clocks.hold(now)
            if watermark is None and not self.live:
                watermark = before  # windows close when the source ends, after this batch
            if self.offsets != sent_offsets or watermark != before:
                sent_offsets = dict(self.offsets)
                yield replace(self._parser.reading(batch, self._position()), hold=watermark)
            if not self.context.checkpointed and now >= commit_due:
                self.safe, commit_due = sent_offsets, now + COMMIT_SECONDS
            if self.safe != sent_safe:
                sent_safe = self.safe
                self.commit()
        if not self.context.checkpointed:
            self._parser.give_up()
            yield replace(self._parser.reading(Batch(), self._position()), hold=watermark)

    def _is_finished(self) -> bool:
        return not self.live and self.unfinished() == frozenset()

    def _position(self) -> State:
        parser = self._parser.save() if self.context.checkpointed else None
        return {"offsets": sorted(self.offsets.items()), "parser": parser}

    def _take(self, fetched: Fetched, now: float) -> Batch:
        partition, offsets = fetched.partition, fetched.offsets
        if partition not in (self.assigned or ()) or partition in self._finished:
            return Batch()
        first, last = self.extent(partition)
        self._account_for_gap(fetched, first, last)
        # A rebalance can hand a partition back while its earlier fetch is still being delivered.
        seen = np.maximum.accumulate(np.r_[self.offsets.get(partition, 0) - 1, offsets])
        fresh = offsets > seen[:-1]
        if not self.live and last >= 0:
            fresh &= offsets < self._stop_at.setdefault(partition, last)
        batch = Batch()
        if fresh.any():
            batch = self._parse(fetched, np.flatnonzero(fresh))
            self.offsets[partition] = int(offsets[fresh][-1]) + 1
            self._clocks.advance(partition, batch_time(batch) if len(batch) else None, now)
        reached = max(int(seen[-1]) + 1, fetched.end or 0)
        if fetched.end is not None:
            self.offsets[partition] = min(reached, self._stop_at.get(partition, reached))
            self._clocks.reach_end(partition)
        stop_at = self._stop_at.get(partition, reached + 1)
        if not self.live and (fetched.end is not None or reached >= stop_at):
            self._finished.add(partition)
            self._clocks.forget(partition)
        return batch

    def _account_for_gap(self, fetched: Fetched, first: int, last: int) -> None:
        where = f"{self._origin}, partition {fetched.partition}"
        expected = self.offsets.get(fetched.partition)
        resumed = int(fetched.offsets[0]) if len(fetched.offsets) else fetched.end
        if expected is None or resumed is None:
            return
        if (lost := min(first, resumed) - expected) > 0:
            self._parser.tally.drop("expired", lost)
            self.offsets[fetched.partition] += lost
            self.context.warn(
                f"{where}: {lost:,} messages were deleted before they were read", topic="expired"
            )
        elif resumed < expected and 0 <= last < expected:
            del self.offsets[fetched.partition]
            self.context.warn(
                f"{where} now ends before offset {expected}, as if it was made again. "
                "Reading it from the start.",
                topic="rewound",
            )

    def _parse(self, fetched: Fetched, rows: Array) -> Batch:
        values: Any = fetched.values
        if None in values or len(rows) < len(values):
            kept = [row for row in rows.tolist() if values[row] is not None]
            self._parser.tally.drop("tombstone", len(rows) - len(kept))
            rows, values = np.array(kept, np.intp), [values[row] for row in kept]
        if not values:
            return Batch()

        def place(index: int) -> str:
            offset = fetched.offsets[rows[index]]
            return f"{self._origin}, partition {fetched.partition}, offset {offset}"

        messages = Messages.of(values, times=fetched.times[rows], place=place)
        return self._parser.parse_messages(messages)

    def _measure_lag(self) -> None:
        lags = {}
        for partition in sorted(self.assigned or ()):
            first, last = self.extent(partition)
            lags[partition] = max(last - self.offsets.get(partition, max(first, 0)), 0)
        self._lags = lags
