"""Parsers: bytes in, batches out. They do no I/O, so any transport can feed any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component.account import Tally
from streampipe.component.context import Context
from streampipe.component.source import Reading
from streampipe.component.state import State
from streampipe.errors import InputError, printable

BAD = "bad"
BAD_COLUMNS = Schema(dict.fromkeys(("place", "reason", "problem", "line"), Kind.TEXT))


@dataclass(frozen=True)
class Rules:
    """How a source wants its bytes read. `sources/decoding.py` describes each as an option."""

    time: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    types: Mapping[str, str] = field(default_factory=dict)
    fail: bool = False
    encoding: str | None = None
    max_line: int = 1 << 20
    live: bool = False
    """Whether a record with no time of its own gets the time at which it arrived."""
    kinds: dict[str, Kind] = field(default_factory=dict)
    """What each field has turned out to hold. The parsers of one source share it."""
    written: int | None = None
    """When a finished file was last written, in nanoseconds. It dates a time that has no year."""


@dataclass(frozen=True)
class Messages:
    """Whole messages in one buffer: datagrams, Kafka values or length-framed records."""

    data: memoryview
    starts: Array
    lengths: Array
    """Both are arrays of integers, of any width."""
    senders: Column | None = None
    """Each message's sender, as addresses."""
    times: Array | int | None = None
    """When each one arrived, or when they all did, in nanoseconds since the epoch."""
    place: Callable[[int], str] | None = None
    """Names message i for a person, as in "topic logs, partition 2, offset 17"."""
    ports: Array | None = None
    """Each datagram's source port, or 0 where it is not known."""

    @staticmethod
    def of(
        payloads: Sequence[bytes],
        senders: Column | None = None,
        times: Array | int | None = None,
        place: Callable[[int], str] | None = None,
    ) -> "Messages":
        lengths = np.fromiter(map(len, payloads), np.int64, len(payloads))
        data = memoryview(b"".join(payloads))
        return Messages(data, np.cumsum(lengths) - lengths, lengths, senders, times, place)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> memoryview:
        start = int(self.starts[index])
        return self.data[start : start + int(self.lengths[index])]


class Rejected(NamedTuple):
    """A bad record: where it is, what is wrong with it, and its text."""

    place: str
    problem: str
    line: str = ""


class Parser(ABC):
    """Reads one stream of bytes, or one stream of messages. `origin` names it for a person."""

    def __init__(self, context: Context, origin: str, rules: Rules | None = None) -> None:
        self.context = context
        self.origin = origin
        self.rules = rules or Rules()
        self.tally = Tally()
        """The source takes this with each reading, as it does `sides`."""
        self.sides: dict[str, Batch] = {}

    @abstractmethod
    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        """Read whole records from the start of `data`; return them and the bytes they took.

        The caller offers the remainder again, with more after it once no bytes are taken. With
        `final` no more will come. The batch must not refer to `data`, which is reused. A parser
        bounds the caller's buffer by raising `InputError` for, or skipping, an overlong record.
        """

    def parse_messages(self, messages: Messages) -> Batch:
        """Every record of every message, in order. None spans two, and one may hold several.

        A bad message is rejected, and harms no other. The batch must not refer to the buffer.
        """
        raise InputError(f"{self.origin}: this format is a stream, and cannot come in messages")

    def give_up(self) -> None:  # noqa: B027
        """No more messages will come: account for any that are still waiting for others."""

    def save(self) -> State:
        """What a new parser needs to go on from the first byte that was not taken."""
        return None

    def rewound(self) -> State:
        """What a new parser keeps when the file is truncated, as its writer may not know."""
        return None

    def restore(self, state: State) -> None:  # noqa: B027
        """Called on a new parser, before any bytes."""

    def reading(self, batch: Batch, position: State = None) -> Reading:
        """`batch` with the drops, notes and bad records that have gathered since the last call."""
        sides, self.sides = self.sides, {}
        return Reading(batch, position, self.tally.take(), sides)

    def place_of(self, messages: Messages, index: int) -> str:
        if messages.place:
            return messages.place(index)
        if messages.senders is None:
            return self.origin
        return f"{self.origin}, from {messages.senders[index : index + 1].to_list()[0]}"

    def reject(self, reason: str, count: int, describe: Callable[[int], Rejected]) -> None:
        """Account for `count` bad records. `describe(i)` is called only for those that are shown.

        They stop the run under `on_error: fail`, go to the side output `bad` if some node reads
        it, and are otherwise dropped.
        """
        if not count:
            return
        self.complain(reason, count, describe)
        if BAD not in self.context.sides:
            self.tally.drop(reason, count)
            return
        self.tally.note(reason, count)
        places, problems, lines = zip(*map(describe, range(count)), strict=True)
        bad = Batch(
            {"place": places, "reason": [reason] * count, "problem": problems, "line": lines}
        )
        self.sides[BAD] = Batch.concat([self.sides.get(BAD, Batch()), bad])

    def complain(self, reason: str, count: int, describe: Callable[[int], Rejected]) -> None:
        """Warn of the first few, or stop at the first under `on_error: fail`."""
        for place, problem, line in map(describe, range(min(count, 5))):
            message = printable(f"{place}: {problem}" + (f": {line:.120}" if line else ""))
            if self.rules.fail:
                raise InputError(message)
            self.context.warn(message, topic=reason)


class FileParser(Parser):
    """For a format that cannot be read from front to back."""

    share_read = 0.0

    @abstractmethod
    def read(self, file: BinaryIO, start: int) -> Iterator[tuple[Batch, int]]:
        """Each batch from record `start` on, and how many of the file's records it took."""
