"""The `dns` operator."""

from collections.abc import Callable, Iterator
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
from streampipe.operators.tracking._queries import OVER_TCP, WAS_TRUNCATED, Messages, Queries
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
    name_column,
    rcode_column,
    type_column,
)
from streampipe.packets.options import Ports
from streampipe.packets.suffixes import registered_domain_column

_COLUMNS = Schema(
    {
        **dict.fromkeys(("ts", "start"), Kind.TIME),
        **dict.fromkeys(("client", "server"), Kind.ADDRESS),
        **dict.fromkeys(("client_port", "server_port", "id"), Kind.INTEGER),
        **dict.fromkeys(("qname", "domain", "qtype", "status", "rcode"), Kind.TEXT),
        "registered_domain": Kind.TEXT,
        "latency": Kind.FLOAT,
        "answers": Kind.INTEGER,
        "truncated": Kind.BOOLEAN,
        **dict.fromkeys(("retransmits", "proto"), Kind.INTEGER),
    },
    on_demand=frozenset({"proto", "registered_domain"}),
)
_QUERY = layout(
    asked=np.int64,
    answered=np.int64,
    retransmits=np.uint32,
    outcome=np.uint16,
    answers=np.uint16,
    question=QUESTION,
)
MAX_REASSEMBLY_BYTES = 64 << 20
_UNFINISHED = (
    ("evicted", Ending.EVICTED),
    ("pending", Ending.FLUSHED),
    ("replaced", Ending.REPLACED),
)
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
        self._ports = as_list(options.ports)
        self._depth = options.depth

    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, messages = self._context.tally, self._messages
        fates, datagrams = reassembly.load(messages, batch, packets, self._ports, tally)
        gaps, evicted = messages.gaps, messages.evicted
        messages.following, messages.horizon = self._table.following, self._context.horizon
        messages.run()
        tally.note("stream_gaps", messages.gaps - gaps)
        tally.note("evicted_streams", messages.evicted - evicted)
        self._table.load(*packets.for_table(datagrams, np.zeros(len(batch), np.uint32)))
        self._table.load_messages(messages, *reassembly.packed(batch, "payload"))
        yield from self.track()

        counts = [int(np.count_nonzero(fates == int(fate))) for fate in Fate]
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
            if len(entries) <= self._messages.limit * self._messages.width:  # or they are rejoined
                self._messages.refill(entries)
                self._messages.refill_pieces(pieces)

    def columns(self, entries: Array) -> dict[str, Column]:
        questions, tag, outcome = entries["question"], entries["tag"], entries["outcome"]
        ending, in_part = entries["ending"].copy(), entries["queue"] == int(Queue.CLOSED)
        self._context.tally.note("missing_fragments", int(np.count_nonzero(in_part)))
        answered = in_part | (ending == int(Ending.CONCLUDED))
        statuses = [("ok", answered), *((name, ending == int(why)) for name, why in _UNFINISHED)]
        tcp, udp = PROTOCOLS["tcp"], PROTOCOLS["udp"]
        details: dict[str, Callable[[], Column]] = {
            "id": lambda: integer_column(tag & 0xFFFF),
            "qname": lambda: name_column(questions),
            "domain": lambda: name_column(questions, self._depth, fold=True),
            "qtype": lambda: type_column(questions),
            "status": lambda: label_column(statuses, "timeout"),
            "rcode": lambda: rcode_column(outcome & (WAS_TRUNCATED - 1), ~answered),
            "latency": lambda: seconds_column(entries["asked"], entries["answered"], answered),
            "answers": lambda: integer_column(entries["answers"], ~answered),
            "truncated": lambda: Column(Kind.BOOLEAN, outcome >= WAS_TRUNCATED, ~answered),
            "retransmits": lambda: integer_column(entries["retransmits"]),
        }
        if "proto" in self._context.wanted.names:
            details["proto"] = lambda: Column(Kind.INTEGER, np.where(tag & OVER_TCP, tcp, udp))
        if "registered_domain" in self._context.wanted.names:
            details["registered_domain"] = lambda: registered_domain_column(questions)
        return {
            "ts": time_column(entries["ts"]),
            "start": time_column(entries["asked"]),
            **Ends.of(entries)._asdict(),
            **{name: make() for name, make in details.items() if name in self._context.wanted},
        }


dns = Pipable(Dns)
