"""Packets as rows: the columns, and the decoder that makes only those that are wanted."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch._spans import gather
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Context, Tally, Wanted
from streampipe.packets import _headers
from streampipe.packets._packet import Found
from streampipe.packets.frames import NO_TIME, Frames
from streampipe.packets.payloads import PAYLOADS, copy_payloads, payload_ports
from streampipe.packets.tunnels import VXLAN_PORTS, carriers
from streampipe.packets.unread import UnreadCounter

# name -> how it is stored, and the header that a packet needs in order to have it
_USUAL: dict[str, tuple[Any, int]] = {
    "vlan": (np.uint16, Found.VLAN),
    "ip_version": (np.uint8, Found.IP),
    "src": (ADDRESS, Found.IP),
    "dst": (ADDRESS, Found.IP),
    "proto": (np.uint8, Found.PROTO),
    "ttl": (np.uint8, Found.IP),
    "src_port": (np.uint16, Found.PORTS),
    "dst_port": (np.uint16, Found.PORTS),
    "tcp_flags": (np.uint16, Found.TCP),
}
_ON_DEMAND: dict[str, tuple[Any, int]] = {
    "ip_length": (np.uint32, Found.IP),
    "tcp_seq": (np.uint32, Found.TCP),
    "tcp_ack": (np.uint32, Found.TCP),
    "tcp_window": (np.uint16, Found.TCP_WINDOW),
    "ip_id": (np.uint16, Found.IP),
    "icmp_type": (np.uint8, Found.ICMP),
    "icmp_code": (np.uint8, Found.ICMP),
    "payload_length": (np.uint32, Found.PAYLOAD),
    "fragment_id": (np.uint32, Found.FRAGMENT),
    "fragment_offset": (np.uint16, Found.FRAGMENT),
    "more_fragments": (np.bool_, Found.FRAGMENT),
}
_OF_TUNNELS: dict[str, tuple[Any, int]] = {
    "outer_src": (ADDRESS, Found.TUNNEL),
    "outer_dst": (ADDRESS, Found.TUNNEL),
    "tunnel_id": (np.uint32, Found.TUNNEL_ID),
    "vni": (np.uint32, Found.VNI),
}
# The decoder writes these only for the packets that have them.
_RARE = Found.FRAGMENT | Found.TUNNEL | Found.TUNNEL_ID | Found.VNI


def _kinds(headers: Mapping[str, tuple[Any, int]]) -> dict[str, Kind]:
    special = {ADDRESS: Kind.ADDRESS, np.bool_: Kind.BOOLEAN}
    return {name: special.get(dtype, Kind.INTEGER) for name, (dtype, _) in headers.items()}


PACKETS = Schema(
    {
        "ts": Kind.TIME,
        "length": Kind.INTEGER,
        "captured": Kind.INTEGER,
        **_kinds(_USUAL | _ON_DEMAND),
        **dict.fromkeys(PAYLOADS, Kind.BYTES),
        "frame": Kind.BYTES,
        "link_type": Kind.INTEGER,
    },
    on_demand=frozenset({*_ON_DEMAND, *PAYLOADS, "frame", "link_type"}),
)
TUNNELLED = Schema({**PACKETS.kinds, **_kinds(_OF_TUNNELS)}, on_demand=PACKETS.on_demand | {"vni"})


def wants_payloads(wanted: Wanted) -> bool:
    return bool(payload_ports(wanted))


class PacketDecoder:
    """Makes the columns in `context.wanted` from frames.

    Headers come from the innermost packet that `tunnels` lead to. Lengths stay those of the wire.
    `tunnels` is None for a source that has no such option.
    """

    def __init__(
        self,
        context: Context,
        tunnels: Collection[str] | None = None,
        vxlan_ports: Collection[int] = VXLAN_PORTS,
    ) -> None:
        self._context = context
        self._schema = TUNNELLED if tunnels else PACKETS
        self._carriers = carriers(tunnels or (), vxlan_ports)
        self._unread = UnreadCounter(context, has_tunnels_option=tunnels is not None)
        self._prepare(context.wanted)

    def _prepare(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._headers = {
            name: how
            for name, how in (_USUAL | _ON_DEMAND | _OF_TUNNELS).items()
            if name in self._schema.kinds
            and name in (wanted.names if name in self._schema.on_demand else wanted)
        }
        self._payload_ports = payload_ports(wanted)

    def decode(self, data: memoryview, frames: Frames, tally: Tally) -> Batch:
        """One row a frame, of which there is at least one. Nothing in it refers to `data`."""
        count = len(frames.start)
        if (wanted := self._context.wanted) is not self._wanted:  # a reload has replaced it
            self._prepare(wanted)
        found, arrays = np.empty(count, np.uint16), self._new_arrays(count)
        in_every, in_any = _headers.decode(
            data, *frames[:3], frames.link, found, arrays, self._carriers
        )

        untimed = frames.ts == NO_TIME if frames.ts.min() == NO_TIME else None
        times = frames.ts if untimed is None else np.where(untimed, 0, frames.ts)
        columns = {"ts": Column(Kind.TIME, times, untimed)}
        for name in ("length", "captured"):
            if name in wanted:
                columns[name] = Column(Kind.INTEGER, getattr(frames, name))
        if "frame" in wanted.names:
            spans = frames.start.astype(np.uint64) << np.uint64(32) | frames.captured
            columns["frame"] = PackedBytes(*gather(data, spans))
        if "link_type" in wanted.names:
            columns["link_type"] = Column(Kind.INTEGER, frames.link)
        masks: dict[int, Mask] = {}
        for name, (_, header) in self._headers.items():
            if not in_every & header and header not in masks:
                masks[header] = found & int(header) == 0
            columns[name] = Column(self._schema.kinds[name], arrays[name], masks.get(header))
        for name, ports in self._payload_ports.items():
            columns[name] = copy_payloads(name, ports, data, found, arrays)

        if in_any & Found.DAMAGED:
            tally.note("damaged", int(np.count_nonzero(found & int(Found.DAMAGED))))
        self._unread.packets += count
        if in_any & Found.UNREAD:
            self._unread.count(arrays["unread"][found & int(Found.UNREAD) != 0], tally)
        return Batch(columns, count)

    def _new_arrays(self, count: int) -> dict[str, Array]:
        arrays: dict[str, Array] = {
            name: (np.zeros if header & _RARE else np.empty)(count, dtype)
            for name, (dtype, header) in self._headers.items()
        }
        arrays["unread"] = np.empty(count, np.uint32)
        if self._payload_ports:
            arrays["body"] = np.empty(count, np.uint64)
            for name in {"proto", "src_port", "dst_port"} - arrays.keys():
                arrays[name] = np.empty(count, _USUAL[name][0])
        return arrays
