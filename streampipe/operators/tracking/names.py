"""The `names` operator."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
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
from streampipe.expressions.names import PROTOCOLS
from streampipe.operators.tracking._names import Names as NameTable
from streampipe.operators.tracking.conversations import ConversationSpec, ConversationTracker
from streampipe.operators.tracking.entries import LABEL, check_labels, layout
from streampipe.operators.tracking.packets import Packets, integers, packet_uses
from streampipe.operators.tracking.reassembly import packed
from streampipe.operators.tracking.tracker import MAX_ENTRIES
from streampipe.operators.tracking.unnamed import SERVER_NAME, UnnamedPackets
from streampipe.packets.payloads import wanting_payloads

_NAMING = layout(name=LABEL, reading=(np.int64, 3))
_DNS_PORT = 53
MAX_OPENING_BYTES = 64 << 20


@component("names")
class Names(ConversationSpec):
    """Adds `server_name` to each packet, from what its client said or was told.

    That is the SNI of a TLS ClientHello or the Host header of an HTTP request, or failing those,
    the name for which DNS gave this client the server's address. It makes no lookup of its own.
    """

    passes_columns: ClassVar[bool] = True

    wait: Duration = option(
        "How long the packets of a handshake are held for the name that follows them.",
        default="1s",
        tunable=True,
    )
    max_entries: int = option(
        "The most connections and DNS answers that are remembered. Past it, the oldest go.",
        default=250_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from packet_uses("tcp_flags", "tcp_seq")
        yield from (Use(("input",), name, {Kind.BYTES}) for name in ("payload", "tcp_payload"))

    def needs(self, wanted: Wanted) -> Wanted:
        return wanted | wanting_payloads(super().needs(Wanted()), [_DNS_PORT])

    def columns(self, incoming: Schema) -> Schema:
        return incoming.with_columns({SERVER_NAME: Kind.TEXT})

    def build(self, context: Context) -> Operator:
        return NameTracker(self, context)


class NameTracker(ConversationTracker[NameTable]):
    def __init__(self, options: Names, context: Context) -> None:
        table = NameTable(options.max_entries, MAX_OPENING_BYTES, nanoseconds(options.max_jump))
        super().__init__(options, context, table, _NAMING)
        self._unnamed = UnnamedPackets(nanoseconds(options.wait))

    def read(self, batch: Batch, packets: Packets) -> Output:
        tally, table = self._context.tally, self._table
        flags = integers(batch, "tcp_flags", np.uint16, tally).or_zero()
        seq = integers(batch, "tcp_seq", np.uint32, tally).or_zero()
        chosen = packets.of_protocol(PROTOCOLS["tcp"]) | packets.of_protocol(PROTOCOLS["udp"])
        codes, (waits, clocks) = np.zeros(len(batch), np.int32), np.zeros((2, len(batch)), np.int64)
        unread = table.unread

        table.load(*packets.for_table(chosen, packets.proto.values.astype(np.uint32)))
        table.load_payloads(flags, seq, packed(batch, "tcp_payload"), packed(batch, "payload"))
        texts = table.load_results(codes, waits, clocks)
        yield from self.track()
        tally.note("unread_names", table.unread - unread)
        names = TextColumn(codes, Dictionary.built(texts), codes == 0)
        self._unnamed.add(batch, names, waits, clocks)
        yield from self._unnamed.ready(table.clock.time)

    def tick(self) -> Output:
        yield from super().tick()
        if self.is_silent():
            yield from self._unnamed.everything()

    def flush(self, interrupted: bool) -> Output:
        yield from super().flush(interrupted)
        yield from self._unnamed.everything()

    @property
    def held(self) -> int:
        return super().held + len(self._unnamed)

    def save(self) -> State:
        table = self._table
        own = {"serials": table.serials, "pieces": table.dump_pieces()}
        return super().save() | own | {"unnamed": self._unnamed.save()}

    def _refill(self, state: State) -> None:
        check_labels(np.frombuffer(state["entries"], _NAMING)["name"])
        super()._refill(state)
        self._table.serials = state["serials"]
        self._table.refill_pieces(state["pieces"])
        self._unnamed.restore(state["unnamed"])


names = Pipable(Names)
