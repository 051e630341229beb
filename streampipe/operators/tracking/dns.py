"""The `dns` operator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component import (
    Context,
    Duration,
    Operator,
    Output,
    Pipable,
    State,
    Wanted,
    component,
    nanoseconds,
    option,
)
from streampipe.component.options import Use
from streampipe.component.spellings import as_list
from streampipe.expressions.names import PROTOCOLS
from streampipe.operators.tracking import reassembly
from streampipe.operators.tracking._queries import OVER_TCP, Messages, Queries
from streampipe.operators.tracking._reassembly import Fate
from streampipe.operators.tracking._table import Ending, Queue
from streampipe.operators.tracking.conversations import ConversationSpec, ConversationTracker
from streampipe.operators.tracking.entries import (
    Ends,
    integer_column,
    label_column,
    layout,
    seconds_column,
    time_column,
)
from streampipe.operators.tracking.packets import Packets, packet_uses
from streampipe.operators.tracking.tracker import MAX_ENTRIES
from streampipe.packets.dns import (
    MAX_LABELS,
    QUESTION,
    TRUNCATED,
    name_column,
    rcode_column,
    type_column,
)
from streampipe.packets.options import Ports

_COLUMNS = Schema(
    {
        **dict.fromkeys(("ts", "start"), Kind.TIME),
        **dict.fromkeys(("client", "server"), Kind.ADDRESS),
        **dict.fromkeys(("client_port", "server_port", "id"), Kind.INTEGER),
        **dict.fromkeys(("qname", "domain", "qtype", "status", "rcode"), Kind.TEXT),
        "latency": Kind.FLOAT,
        "answers": Kind.INTEGER,
        "truncated": Kind.BOOLEAN,
        **dict.fromkeys(("retransmits", "proto"), Kind.INTEGER),
    },
    on_demand=frozenset({"proto"}),
)
_QUERY = layout(
    asked=np.int64,
    answered=np.int64,
    retransmits=np.uint32,
    flags=np.uint16,
    answers=np.uint16,
    question=QUESTION,
    extended_rcode=np.uint8,
)
MAX_REASSEMBLY_BYTES = 64 << 20
_DROPS = {
    Fate.FILTERED: "filtered",
    Fate.MALFORMED: "malformed",
    Fate.UNPAIRED: "no_query",
    Fate.UNTIMED: "no_time",
}


@component("dns")
class Dns(ConversationSpec):
    """Gives a row for each DNS query over UDP or TCP, with `qname`, `rcode` and `latency`.

    `latency` is the seconds from the query to its response. A query that gets none has the
    `status` `timeout`. One that is sent again is still one row, timed from the first.
    """

    ports: Ports = option("The servers' ports.", default=53, tunable=True)
    depth: int = option(
        "How many labels `domain` has: 2 gives example.com for www.example.com.",
        default=2,
        ge=1,
        le=MAX_LABELS,
        tunable=True,
    )
    timeout: Duration = option(
        "How long a query waits for its response.", default="5s", tunable=True
    )
    max_pending: int = option(
        "The most queries that wait. Past it, the oldest ends as `evicted`.",
        default=100_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from packet_uses()
        yield from reassembly.reassembly_uses()

    def needs(self, wanted: Wanted) -> Wanted:
        return reassembly.on_ports(super().needs(wanted), as_list(self.ports))

    def columns(self, incoming: Schema) -> Schema:
        return self.with_tenant(_COLUMNS, incoming)

    def build(self, context: Context) -> Operator:
        return QueryTracker(self, context)


class QueryTracker(ConversationTracker[Queries]):
    first_width = 360

    def __init__(self, options: Dns, context: Context) -> None:
        timeout, jump = nanoseconds(options.timeout), nanoseconds(options.max_jump)
        super().__init__(options, context, Queries(options.max_pending, timeout, jump), _QUERY)
        self._messages = Messages(options.max_pending, MAX_REASSEMBLY_BYTES, jump)
        self._ports = np.zeros(1 << 16, np.bool_)
        self._ports[as_list(options.ports)] = True
        self._depth = options.depth

    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, messages = self._context.tally, self._messages
        fates = reassembly.load(messages, batch, packets, self._ports, tally)
        gaps, evicted = messages.gaps, messages.evicted
        messages.following, messages.horizon = self._table.following, self._context.horizon
        messages.run()
        tally.note("stream_gaps", messages.gaps - gaps)
        tally.note("evicted_streams", messages.evicted - evicted)
        self._table.load_messages(messages)
        yield from self.track()

        counts = np.bincount(fates, minlength=len(Fate)).tolist()
        tally.absorbed += counts[Fate.ABSORBED]
        for fate, reason in _DROPS.items():
            tally.drop(reason, counts[fate])
        if counts[Fate.MALFORMED]:
            problem = "packets with no whole DNS header and question are skipped"
            self._context.warn(f"{problem}. A short snap length can cause that.", once=True)

    def gauges(self) -> dict[str, Any]:
        streams = {"streams": self._messages.size, "stream_bytes": self._messages.held_bytes}
        return super().gauges() | streams

    def save(self) -> State:
        messages = self._messages
        streams = [messages.clock.save(), messages.dump(), messages.dump_pieces()]
        return super().save() | {"streams": streams}

    def _refill(self, state: State) -> None:
        super()._refill(state)
        if "streams" in state:
            clock, entries, pieces = state["streams"]
            self._messages.clock.restore(clock)
            self._messages.refill(entries)
            self._messages.refill_pieces(pieces)

    def columns(self, entries: Array) -> dict[str, Column]:
        questions, flags, ending = entries["question"], entries["flags"], entries["ending"]
        in_part = entries["queue"] == Queue.CLOSED
        self._context.tally.note("missing_fragments", int(np.count_nonzero(in_part)))
        answered = in_part | (ending == Ending.CONCLUDED)
        statuses = [
            ("ok", answered),
            ("evicted", ending == Ending.EVICTED),
            ("pending", ending == Ending.FLUSHED),
            ("replaced", ending == Ending.REPLACED),
        ]
        columns = {
            "ts": time_column(entries["ts"]),
            "start": time_column(entries["asked"]),
            **Ends.of(entries)._asdict(),
            "id": integer_column(entries["tag"] & 0xFFFF),
        }
        if "proto" in self._context.wanted.names:
            protocols = np.where(entries["tag"] & OVER_TCP, PROTOCOLS["tcp"], PROTOCOLS["udp"])
            columns["proto"] = Column(Kind.INTEGER, protocols)
        if "qname" in self._context.wanted:
            columns["qname"] = name_column(questions)
        if "domain" in self._context.wanted:
            columns["domain"] = name_column(questions, self._depth, fold=True)
        return columns | {
            "qtype": type_column(questions),
            "status": label_column(statuses, "timeout"),
            "rcode": rcode_column(flags, entries["extended_rcode"], ~answered),
            "latency": seconds_column(entries["asked"], entries["answered"], answered),
            "answers": integer_column(entries["answers"], ~answered),
            "truncated": Column(Kind.BOOLEAN, flags & TRUNCATED != 0, ~answered),
            "retransmits": integer_column(entries["retransmits"]),
        }


dns = Pipable(Dns)
