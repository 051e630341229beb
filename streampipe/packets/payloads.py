"""The columns that hold a packet's own bytes, and which packets' bytes are copied into them."""

from collections.abc import Iterable, Mapping

import numpy as np

from streampipe.batch._spans import gather
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Wanted
from streampipe.packets._packet import Found

_TCP, _UDP = 6, 17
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


def payload_ports(wanted: Wanted) -> dict[str, Mask | None]:
    """For each column of bytes that is wanted, a mask of the ports. None stands for all."""
    chosen: dict[str, Mask] = {}
    for name in wanted.names:
        column, _, port = name.partition(" on port ")
        if column in PAYLOADS and port.isdecimal():
            chosen.setdefault(column, np.zeros(1 << 16, np.bool_))[int(port) & 0xFFFF] = True
    return {**chosen, **{name: None for name in PAYLOADS if name in wanted.names}}


def copy_payloads(
    name: str, ports: Mask | None, data: memoryview, found: Array, headers: Mapping[str, Array]
) -> PackedBytes:
    protocol, header = PAYLOADS[name]
    present = (headers["proto"] == protocol) & (found & int(header) != 0)
    if ports is not None and present.any():
        present &= ports.take(headers["src_port"]) | ports.take(headers["dst_port"])
    return PackedBytes(*gather(data, headers["body"] * present), ~present)
