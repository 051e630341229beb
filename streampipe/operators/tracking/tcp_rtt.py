"""The `tcp_rtt` operator."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component import (
    Context,
    Duration,
    Operator,
    Output,
    Pipable,
    component,
    nanoseconds,
    option,
)
from streampipe.component.options import Use
from streampipe.expressions.names import PROTOCOLS
from streampipe.operators.tracking._handshakes import Handshakes, Verdict
from streampipe.operators.tracking._table import Ending
from streampipe.operators.tracking.conversations import ConversationSpec, ConversationTracker
from streampipe.operators.tracking.entries import (
    Ends,
    integer_column,
    label_column,
    layout,
    seconds_column,
    time_column,
)
from streampipe.operators.tracking.packets import Packets, integers, packet_uses, sequence_numbers
from streampipe.operators.tracking.tracker import MAX_ENTRIES

_COLUMNS = Schema(
    {
        **dict.fromkeys(("ts", "start"), Kind.TIME),
        **dict.fromkeys(("client", "server"), Kind.ADDRESS),
        **dict.fromkeys(("client_port", "server_port"), Kind.INTEGER),
        "status": Kind.TEXT,
        **dict.fromkeys(("rtt", "server_rtt", "client_rtt", "duration"), Kind.FLOAT),
        "retransmits": Kind.INTEGER,
    }
)
_HANDSHAKE = layout(
    **dict.fromkeys(("syn_time", "answer_time", "final_time"), np.int64),
    **dict.fromkeys(("client_isn", "server_isn"), np.uint32),
    **dict.fromkeys(("syns", "syns_before_answer", "syn_acks"), np.uint32),
    verdict=np.uint8,
    **dict.fromkeys(("last_syn", "last_syn_ack"), np.int64),
)


@component("tcp_rtt")
class TcpRtt(ConversationSpec):
    """Gives a row for each TCP handshake, with its `status` and its round-trip time.

    `rtt` is the seconds from the SYN to the final ACK. `server_rtt` and `client_rtt` are its parts
    before and after the SYN-ACK. A time that a retransmission makes ambiguous is missing.
    """

    timeout: Duration = option(
        "How long a handshake waits for its next packet. It waits longer for a sender that is "
        "backing off.",
        default="10s",
        tunable=True,
    )
    max_pending: int = option(
        "The most handshakes that wait. Past it, the oldest ends as `evicted`.",
        default=250_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from packet_uses("tcp_flags", optional=("tcp_seq", "tcp_ack"))

    def columns(self, incoming: Schema) -> Schema:
        return self.with_tenant(_COLUMNS, incoming)

    def build(self, context: Context) -> Operator:
        table = Handshakes(self.max_pending, nanoseconds(self.timeout), nanoseconds(self.max_jump))
        return HandshakeTracker(self, context, table, _HANDSHAKE)


class HandshakeTracker(ConversationTracker[Handshakes]):
    first_width = 120

    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, table = self._context.tally, self._table
        flags = integers(batch, "tcp_flags", np.uint16, tally)
        tcp = packets.of_protocol(PROTOCOLS["tcp"]) & flags.present
        untimed = int(np.count_nonzero(tcp & ~packets.ts.present))

        table.load(*packets.for_table(tcp & packets.ts.present, np.zeros(len(batch), np.uint32)))
        table.load_headers(flags.values, *sequence_numbers(batch, tally))
        yield from self.track()
        tally.absorbed += table.used
        tally.drop("no_time", untimed)
        tally.drop("filtered", len(batch) - table.used - untimed)

    def columns(self, entries: Array) -> dict[str, Column]:
        syn, answer, final = entries["syn_time"], entries["answer_time"], entries["final_time"]
        syns, syn_acks = entries["syns"].astype(np.int64), entries["syn_acks"].astype(np.int64)
        verdict, ending = entries["verdict"], entries["ending"]
        accepted = verdict == Verdict.ACCEPTED
        retransmits = syns - 1 + np.maximum(syn_acks - 1, 0)
        statuses = [
            ("ok", accepted),
            ("refused", verdict == Verdict.REFUSED),
            ("aborted", verdict == Verdict.ABORTED),
            ("evicted", ending == Ending.EVICTED),
            ("pending", ending == Ending.FLUSHED),
            ("half_open", syn_acks > 0),
        ]
        return {
            "ts": time_column(entries["ts"]),
            "start": time_column(syn),
            **Ends.of(entries)._asdict(),
            "status": label_column(statuses, "unanswered"),
            # Karn's rule: nobody can tell which copy of a packet a reply is to.
            "rtt": seconds_column(syn, final, accepted & (retransmits == 0)),
            "server_rtt": seconds_column(syn, answer, entries["syns_before_answer"] == 1),
            "client_rtt": seconds_column(answer, final, accepted & (syn_acks == 1)),
            "duration": seconds_column(syn, final, verdict != Verdict.UNDECIDED),
            "retransmits": integer_column(retransmits),
        }


tcp_rtt = Pipable(TcpRtt)
