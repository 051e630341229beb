"""The `flows` operator."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import is_ipv4
from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.component import (
    Context,
    Duration,
    Operator,
    Output,
    Pipable,
    State,
    component,
    nanoseconds,
    option,
)
from streampipe.component.options import Use
from streampipe.expressions.names import PROTOCOLS, TCP_FLAGS
from streampipe.operators.tracking import _flows
from streampipe.operators.tracking._table import Ending, Queue
from streampipe.operators.tracking.conversations import ConversationSpec, ConversationTracker
from streampipe.operators.tracking.entries import (
    Ends,
    check_labels,
    integer_column,
    label_column,
    layout,
    seconds_column,
    text_column,
    time_column,
    with_label,
)
from streampipe.operators.tracking.packets import Packets, integers, packet_uses, sequence_numbers
from streampipe.operators.tracking.tracker import MAX_ENTRIES
from streampipe.operators.tracking.unnamed import SERVER_NAME
from streampipe.packets.frames import NO_TIME

_COLUMNS = Schema(
    {
        **dict.fromkeys(("ts", "start", "end"), Kind.TIME),
        "duration": Kind.FLOAT,
        "ip_version": Kind.INTEGER,
        **dict.fromkeys(("src", "dst"), Kind.ADDRESS),
        **dict.fromkeys(("proto", "src_port", "dst_port"), Kind.INTEGER),
        **dict.fromkeys(("packets", "bytes", "ip_bytes", "tcp_flags"), Kind.INTEGER),
        **dict.fromkeys(("src_packets", "src_bytes", "src_flags"), Kind.INTEGER),
        **dict.fromkeys(("dst_packets", "dst_bytes", "dst_flags"), Kind.INTEGER),
        "ended": Kind.TEXT,
    }
)
_FLOW = layout(
    start=np.int64,
    packets=(np.int64, 2),
    bytes=(np.int64, 2),
    ip_bytes=np.int64,
    flags=(np.uint16, 2),
    finished=np.uint8,
    unmeasured=np.bool_,
    history=np.uint8,
    isn=(np.uint32, 2),
)
_NAMED_FLOW = with_label(_FLOW)
# A key's tag is the protocol's number and these bits.
_HAS_PROTO, _HAS_PORTS = np.uint32(0x100), np.uint32(0x200)


@component("flows")
class Flows(ConversationSpec):
    """Gives a row for each two-way flow: the IP packets of one protocol between the same two ends.

    `src` is the end that opened it. `ended` says why the row came: `fin`, `rst`, `idle`, `active`,
    `replaced`, `evicted`, or `input` at the end of the input. `ts` is when that happened.
    After `names`, a row also has `server_name`.
    """

    idle: Duration = option("The silence that ends a flow.", default="15s", tunable=True)
    active: Duration = option(
        "The longest that one row of a long flow covers.", default="60s", tunable=True
    )
    linger: Duration = option(
        "How long a flow waits for its last packets after a RST, or a FIN from each end.",
        default="2s",
        tunable=True,
    )
    max_flows: int = option(
        "The most flows that are open. Past it, the longest idle ends as `evicted`.",
        default=1_000_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from packet_uses("length", optional=("tcp_flags", "ip_length", "tcp_seq", "tcp_ack"))
        yield Use(("input",), SERVER_NAME, None, required=False)

    def columns(self, incoming: Schema) -> Schema:
        names = {SERVER_NAME: Kind.TEXT} if _has_names(incoming) else {}
        return self.with_tenant(_COLUMNS.with_columns(names), incoming)

    def build(self, context: Context) -> Operator:
        idle, active, linger = map(nanoseconds, (self.idle, self.active, self.linger))
        jump = nanoseconds(self.max_jump)
        named = any(map(_has_names, context.inputs.values()))
        table = _flows.Flows(self.max_flows, idle, active, min(linger, idle), jump, named)
        return FlowTracker(self, context, table, _NAMED_FLOW if named else _FLOW)


def _has_names(incoming: Schema) -> bool:
    return incoming.kinds.get(SERVER_NAME) is Kind.TEXT


class FlowTracker(ConversationTracker[_flows.Flows]):
    first_width = 128

    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, table = self._context.tally, self._table
        tag = packets.proto.or_zero() | packets.proto.present * _HAS_PROTO
        table.load(*packets.for_table(packets.addressed, tag | packets.ported * _HAS_PORTS))
        table.load_headers(
            integers(batch, "length", np.uint32, tally).or_zero(),
            integers(batch, "ip_length", np.uint32, tally).or_zero(),
            integers(batch, "tcp_flags", np.uint16, tally).or_zero(),
            *sequence_numbers(batch, tally),
        )
        if self._is_named and SERVER_NAME in batch and batch[SERVER_NAME].kind is Kind.TEXT:
            names = TextColumn.encode(batch[SERVER_NAME])
            codes = np.where(names.is_missing(), np.int32(-1), names.codes)
            table.load_names(codes, names.dictionary.data, names.dictionary.offsets)
        yield from self.track()
        tally.absorbed += table.used
        tally.drop("filtered", len(batch) - table.used)

    @property
    def _is_named(self) -> bool:
        return self._layout is _NAMED_FLOW

    def save(self) -> State:
        return super().save() | ({"named": True} if self._is_named else {})

    def _refill(self, state: State) -> None:
        if "layout" in state:  # `names` may have been put before it since, or taken away
            stored = np.frombuffer(state["entries"], _NAMED_FLOW if "named" in state else _FLOW)
            if "named" in state:
                check_labels(stored["name"])
            if ("named" in state) != self._is_named:
                entries = np.zeros(len(stored), self._layout)
                entries[list(_FLOW.names or ())] = stored[list(_FLOW.names or ())]
                state = state | {"entries": entries.tobytes()}
        super()._refill(state)

    def columns(self, entries: Array) -> dict[str, Column]:
        tag, start, end = entries["tag"], entries["start"], entries["seen"]
        packets, sizes, flags = (entries[name].T.copy() for name in ("packets", "bytes", "flags"))
        ends = Ends.of(entries, portless=tag & _HAS_PORTS == 0)
        not_tcp = tag & ~_HAS_PORTS != _HAS_PROTO | PROTOCOLS["tcp"]
        all_flags, ending = flags[0] | flags[1], entries["ending"]
        endings = [
            ("fin", (entries["queue"] == Queue.CLOSED) & (entries["finished"] == 0b11)),
            ("rst", all_flags & TCP_FLAGS["rst"] != 0),
            ("active", ending == Ending.CONCLUDED),
            ("replaced", ending == Ending.REPLACED),
            ("evicted", ending == Ending.EVICTED),
            ("input", ending == Ending.FLUSHED),
        ]
        return {
            "ts": time_column(entries["ts"]),
            "start": time_column(start),
            "end": time_column(end),
            "duration": seconds_column(start, end, start != NO_TIME),
            "ip_version": Column(Kind.INTEGER, np.where(is_ipv4(ends.client.values), 4, 6)),
            "src": ends.client,
            "dst": ends.server,
            "proto": Column(Kind.INTEGER, tag.astype(np.uint8), tag & _HAS_PROTO == 0),
            "src_port": ends.client_port,
            "dst_port": ends.server_port,
            "packets": Column(Kind.INTEGER, packets[0] + packets[1]),
            "bytes": Column(Kind.INTEGER, sizes[0] + sizes[1]),
            "ip_bytes": integer_column(entries["ip_bytes"], entries["unmeasured"].copy()),
            "tcp_flags": Column(Kind.INTEGER, all_flags, not_tcp),
            "src_packets": Column(Kind.INTEGER, packets[0]),
            "src_bytes": Column(Kind.INTEGER, sizes[0]),
            "src_flags": Column(Kind.INTEGER, flags[0], not_tcp),
            "dst_packets": Column(Kind.INTEGER, packets[1]),
            "dst_bytes": Column(Kind.INTEGER, sizes[1]),
            "dst_flags": Column(Kind.INTEGER, flags[1], not_tcp),
            "ended": label_column(endings, "idle"),
            **({SERVER_NAME: text_column(entries["name"])} if self._is_named else {}),
        }


flows = Pipable(Flows)
