"""Feeds a `Reassembler` with the packets on some ports."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from streampipe.batch import Batch, Kind
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Tally, Wanted
from streampipe.component.options import Use
from streampipe.expressions.names import PROTOCOLS
from streampipe.operators.tracking._reassembly import Carrier, Fate, Reassembler
from streampipe.operators.tracking.packets import Packets, integers
from streampipe.packets.payloads import to_or_from, wanting_payloads

_OF_SEGMENTS = {
    "tcp_flags": np.uint16,
    "tcp_seq": np.uint32,
    "tcp_ack": np.uint32,
    "payload_length": np.uint32,
}
_OF_FRAGMENTS = {"fragment_id": np.uint32, "fragment_offset": np.uint16}


def reassembly_uses() -> Iterator[Use]:
    """Without the columns that are not required, only whole datagrams are read."""
    yield Use(("input",), "payload", {Kind.BYTES})
    optional = {
        **dict.fromkeys(_OF_SEGMENTS | _OF_FRAGMENTS, Kind.INTEGER),
        **dict.fromkeys(("tcp_payload", "fragment_payload"), Kind.BYTES),
        "more_fragments": Kind.BOOLEAN,
    }
    for name, kind in optional.items():
        yield Use(("input",), name, {kind}, required=False)


def on_ports(wanted: Wanted, ports: Iterable[int]) -> Wanted:
    return wanting_payloads(wanting_payloads(wanted, ports), ports, "tcp_payload")


def load(
    table: Reassembler, batch: Batch, packets: Packets, ports: Sequence[int], tally: Tally
) -> tuple[Array, Mask]:
    """Returns the array in which `run` puts each row's `Fate`, and the rows that it leaves to the
    caller because they are whole datagrams.
    """
    listed = to_or_from(ports, packets.src_port.values, packets.dst_port.values)
    udp = packets.of_protocol(PROTOCOLS["udp"]) & listed
    tcp = packets.of_protocol(PROTOCOLS["tcp"]) & listed & _has(batch, "tcp_payload")
    fragments = (udp | _has(batch, "fragment_payload")) & _has(batch, "fragment_id")
    timed = packets.ts.present
    fates = ((udp | tcp | fragments) & ~timed) * np.uint8(Fate.UNTIMED)
    carriers = np.maximum(tcp * np.uint8(Carrier.SEGMENT), fragments * np.uint8(Carrier.FRAGMENT))

    def fields(dtypes: Mapping[str, type]) -> Iterator[Array]:
        return (integers(batch, name, dtype, tally).or_zero() for name, dtype in dtypes.items())

    table.load(*packets.for_table(carriers * timed, np.zeros(len(batch), np.uint32)))
    table.load_fates(fates)
    if tcp.any():
        table.load_segments(*packed(batch, "tcp_payload"), *fields(_OF_SEGMENTS))
    if fragments.any():
        more = np.ascontiguousarray(batch.get("more_fragments", {Kind.BOOLEAN}).values, np.uint8)
        first, later = packed(batch, "payload"), packed(batch, "fragment_payload")
        ids, offsets = fields(_OF_FRAGMENTS)
        table.load_fragments(first, later, ids, offsets, more)
    return fates, udp & timed & ~fragments


def packed(batch: Batch, name: str) -> tuple[Array, Array]:
    """A column of bytes as compiled code reads it: a buffer, and a span for each row."""
    column = PackedBytes.pack(batch.get(name, {Kind.BYTES}))
    return column.data, column.spans


def _has(batch: Batch, name: str) -> Mask:
    return ~batch[name].is_missing() if name in batch else np.zeros(len(batch), np.bool_)
