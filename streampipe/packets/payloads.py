"""The columns that hold a packet's own bytes, and which packets' bytes are copied into them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from streampipe.batch._spans import gather
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Wanted
from streampipe.packets._packet import Found

_TCP, _UDP = 6, 17
_FEW_PORTS = 8  # up to here, comparing is quicker than looking up
# name -> the protocol and the header of the packets that have it
PAYLOADS = {
    "payload": (_UDP, Found.PAYLOAD),
    "tcp_payload": (_TCP, Found.PAYLOAD),
    "fragment_payload": (_UDP, Found.LATER_FRAGMENT),
}


def wanting_payloads(wanted: Wanted, ports: Iterable[int], column: str = "payload") -> Wanted:
    """`wanted`, but with `column` only to or from these ports, because copying takes time."""
    return Wanted(wanted.names - {column}, wanted.everything).plus(
        f"{column} on port {port}" for port in ports
    )


def payload_ports(wanted: Wanted) -> dict[str, list[int] | None]:
    """For each column of bytes that is wanted, its ports. None stands for all."""
    chosen: dict[str, list[int]] = {}
    for name in wanted.names:
        column, _, port = name.partition(" on port ")
        if column in PAYLOADS and port.isdecimal():
            chosen.setdefault(column, []).append(int(port) & 0xFFFF)
    return {**chosen, **{name: None for name in PAYLOADS if name in wanted.names}}


def to_or_from(ports: Sequence[int], src_port: Array, dst_port: Array) -> Mask:
    if len(ports) > _FEW_PORTS:
        listed = np.zeros(1 << 16, np.bool_)
        listed[list(ports)] = True
        return listed.take(src_port) | listed.take(dst_port)
    matches = np.zeros(len(src_port), np.bool_)
    for port in ports:
        matches |= (src_port == port) | (dst_port == port)
    return matches


def copy_payloads(
    name: str, ports: list[int] | None, data: memoryview, found: Array, headers: Mapping[str, Array]
) -> PackedBytes:
    protocol, header = PAYLOADS[name]
    present = (headers["proto"] == protocol) & (found & int(header) != 0)
    if ports is not None:
        present &= to_or_from(ports, headers["src_port"], headers["dst_port"])
    if not present.any():
        return PackedBytes(np.empty(0, np.uint8), np.zeros(len(found), np.uint64), ~present)
    return PackedBytes(*gather(data, headers["body"] * present), ~present)
