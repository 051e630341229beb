"""The `tcp_analysis` operator."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array, Mask
from streampipe.component import (
    Context,
    Operator,
    Output,
    Pipable,
    State,
    component,
    nanoseconds,
    option,
)
from streampipe.component.options import Use
from streampipe.expressions.names import PROTOCOLS
from streampipe.operators.tracking._connections import Connections, Mark, Timing
from streampipe.operators.tracking.conversations import ConversationSpec, ConversationTracker
from streampipe.operators.tracking.entries import layout
from streampipe.operators.tracking.packets import Packets, integers, packet_uses
from streampipe.operators.tracking.tracker import MAX_ENTRIES

_FLAGS = ("from_client", "retransmission", "duplicate", "out_of_order", "zero_window")
_COLUMNS = {
    **dict.fromkeys(("client", "server"), Kind.ADDRESS),
    **dict.fromkeys(("client_port", "server_port"), Kind.INTEGER),
    **dict.fromkeys(_FLAGS, Kind.BOOLEAN),
    **{timing.name.lower(): Kind.FLOAT for timing in Timing},
}
_SAMPLED = {Timing.ACK_RTT: Mark.HAS_ACK_RTT, Timing.RESPONSE_TIME: Mark.HAS_RESPONSE_TIME}
_HEADERS = {
    "tcp_flags": np.uint16,
    "tcp_seq": np.uint32,
    "tcp_ack": np.uint32,
    "payload_length": np.uint32,
}
_CONNECTION = layout(state=(np.int64, 15))  # no entry becomes a row
MAX_SEGMENTS = 1 << 22


@component("tcp_analysis")
class TcpAnalysis(ConversationSpec):
    """Adds to each TCP packet what it shows of loss, of the network's delay and of the server's.

    `retransmission`, `out_of_order` and `zero_window` are true or false. A retransmission is also
    a `duplicate` if it was only captured twice. `ack_rtt` is the seconds from a segment to this ACK
    of it, and `response_time` from the end of a request to this first byte of the answer. Sum
    `network_delay`, `loss_delay`, `server_delay` and `receiver_delay` by `server` to see where the
    time goes. Other packets pass through.
    """

    passes_columns: ClassVar[bool] = True

    max_connections: int = option(
        "The most connections that are followed. Past it, the longest silent is forgotten.",
        default=250_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from packet_uses(*_HEADERS, optional=("tcp_window", "ip_id"))

    def columns(self, incoming: Schema) -> Schema:
        return incoming.with_columns(_COLUMNS)

    def build(self, context: Context) -> Operator:
        table = Connections(self.max_connections, MAX_SEGMENTS, nanoseconds(self.max_jump))
        return ConnectionTracker(self, context, table, _CONNECTION)


class ConnectionTracker(ConversationTracker[Connections]):
    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, table = self._context.tally, self._table
        headers = [integers(batch, name, dtype, tally) for name, dtype in _HEADERS.items()]
        window, ip_id = (integers(batch, n, np.uint16, tally) for n in ("tcp_window", "ip_id"))
        tcp = packets.of_protocol(PROTOCOLS["tcp"])
        whole = np.logical_and.reduce([tcp, packets.ts.present, *(h.present for h in headers)])
        marks, seconds = np.zeros(len(batch), np.uint8), np.zeros((len(Timing), len(batch)))
        flags, seq, ack, size = (header.values for header in headers)
        shut = (window.values == 0) & window.present
        untimed = table.untimed

        table.load(*packets.for_table(whole, np.zeros(len(batch), np.uint32)))
        table.load_headers(flags, seq, ack, size, ip_id.or_zero(), shut.view(np.uint8))
        table.load_results(marks, seconds)
        yield from self.track()
        tally.note("not_analysed", int(np.count_nonzero(tcp)) - table.used)
        tally.note("untimed_segments", table.untimed - untimed)
        wanted = (name for name in _COLUMNS if name in self._context.wanted)
        others = ~whole
        yield batch.with_columns({n: _column(n, packets, marks, seconds, others) for n in wanted})

    def save(self) -> State:
        return super().save() | {"flights": self._table.dump_flights()}

    def _refill(self, state: State) -> None:
        super()._refill(state)
        self._table.refill_flights(state["flights"])


def _column(name: str, packets: Packets, marks: Array, seconds: Array, others: Mask) -> Column:
    if name in _FLAGS:
        marked = marks & int(Mark[name.upper()]) != 0
        return Column(Kind.BOOLEAN, marked, others if name == "from_client" else None)
    if _COLUMNS[name] is Kind.FLOAT:
        timing = Timing[name.upper()]
        missing = marks & int(_SAMPLED[timing]) == 0 if timing in _SAMPLED else others
        return Column(Kind.FLOAT, seconds[timing], missing)
    is_sender = marks & int(Mark.FROM_CLIENT) == name.startswith("client")
    if _COLUMNS[name] is Kind.INTEGER:
        ports = np.where(is_sender, packets.src_port.values, packets.dst_port.values)
        return Column(Kind.INTEGER, ports, others)
    # numpy chooses between 16-byte numbers much faster than between raw bytes.
    src, dst = (end.values.view(np.complex128).ravel() for end in (packets.src, packets.dst))
    return Column(Kind.ADDRESS, np.where(is_sender, src, dst).view(ADDRESS), others)


tcp_analysis = Pipable(TcpAnalysis)
