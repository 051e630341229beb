"""Packets as rows: the columns, and the decoder that makes only those that are wanted."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array, Mask, object_array
from streampipe.component import Context, Tally, Wanted
from streampipe.packets import _headers
from streampipe.packets._headers import Found
from streampipe.packets.frames import NO_TIME, Frames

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
    "icmp_type": (np.uint8, Found.ICMP),
    "icmp_code": (np.uint8, Found.ICMP),
    "payload_length": (np.uint32, Found.PAYLOAD),
}

PACKETS = Schema(
    {
        "ts": Kind.TIME,
        "length": Kind.INTEGER,
        "captured": Kind.INTEGER,
        **{
            name: Kind.ADDRESS if dtype is ADDRESS else Kind.INTEGER
            for name, (dtype, _) in (_USUAL | _ON_DEMAND).items()
        },
        "payload": Kind.BYTES,  # of UDP datagrams, as far as it was captured
    },
    on_demand=frozenset({*_ON_DEMAND, "payload"}),
)

_PAYLOAD_ON = "payload on port "


def wanting_payloads(wanted: Wanted, ports: Iterable[int]) -> Wanted:
    """`wanted`, but with `payload` only to or from these ports, because copying one is slow."""
    return Wanted(wanted.names - {"payload"}, wanted.everything).plus(
        f"{_PAYLOAD_ON}{port}" for port in ports
    )


def wants_payloads(wanted: Wanted) -> bool:
    return _payload_ports(wanted) is not None


class PacketDecoder:
    """Makes the columns in `context.wanted` from frames."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._prepare(context.wanted)

    def _prepare(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._headers = {name: how for name, how in _USUAL.items() if name in wanted} | {
            name: how for name, how in _ON_DEMAND.items() if name in wanted.names
        }
        self._payload_ports = _payload_ports(wanted)

    def decode(self, data: memoryview, frames: Frames, tally: Tally) -> Batch:
        """One row a frame, of which there is at least one. Nothing in it refers to `data`."""
        count = len(frames.start)
        if (wanted := self._context.wanted) is not self._wanted:  # a reload has replaced it
            self._prepare(wanted)
        arrays = {name: np.empty(count, dtype) for name, (dtype, _) in self._headers.items()}
        if self._payload_ports is not None:
            arrays["body"] = np.empty(count, np.uint64)
            for name in ("src_port", "dst_port"):
                arrays.setdefault(name, np.empty(count, np.uint16))
        found = np.empty(count, np.uint16)
        in_every, in_any = _headers.decode(data, *frames[:3], frames.link, found, arrays)

        untimed = frames.ts == NO_TIME if frames.ts.min() == NO_TIME else None
        times = frames.ts if untimed is None else np.where(untimed, 0, frames.ts)
        columns = {"ts": Column(Kind.TIME, times, untimed)}
        for name in ("length", "captured"):
            if name in wanted:
                columns[name] = Column(Kind.INTEGER, getattr(frames, name))
        masks: dict[int, Mask] = {}
        for name, (_, header) in self._headers.items():
            if not in_every & header and header not in masks:
                masks[header] = found & int(header) == 0
            columns[name] = Column(PACKETS.kinds[name], arrays[name], masks.get(header))
        if self._payload_ports is not None:
            columns["payload"] = _payloads(data, arrays, found, self._payload_ports)

        if in_any & Found.DAMAGED:
            tally.note("damaged", int(np.count_nonzero(found & int(Found.DAMAGED))))
        if in_any & Found.UNKNOWN_LINK:
            self._note_unknown_links(frames.link[found & int(Found.UNKNOWN_LINK) != 0], tally)
        return Batch(columns, count)

    def _note_unknown_links(self, links: Array, tally: Tally) -> None:
        tally.note("unknown_link", len(links))
        for link in set(links.tolist()):
            name = _UNDECODED_LINKS.get(link)
            self._context.warn(
                f"link type {link}{f' ({name})' if name else ''} is not decoded: "
                "its packets have only times and lengths",
                once=True,
            )


def _payload_ports(wanted: Wanted) -> Mask | None:
    """For each port, whether its datagrams' payloads are read. None if none is."""
    if "payload" in wanted.names:
        return np.ones(1 << 16, np.bool_)
    ports = np.zeros(1 << 16, np.bool_)
    for name in wanted.names:
        if name.startswith(_PAYLOAD_ON) and (port := name.removeprefix(_PAYLOAD_ON)).isdecimal():
            ports[int(port) & 0xFFFF] = True
    return ports if ports.any() else None


def _payloads(data: memoryview, arrays: dict[str, Array], found: Array, ports: Mask) -> Column:
    spans = arrays["body"]
    rows = np.flatnonzero((spans != 0) & (found & int(Found.OTHER_BODY) == 0))
    rows = rows[ports[arrays["src_port"][rows]] | ports[arrays["dst_port"][rows]]]
    payloads, missing = np.empty(len(spans), object), np.ones(len(spans), np.bool_)
    payloads[rows], missing[rows] = object_array(_headers.copy_spans(data, spans[rows])), False
    return Column(Kind.BYTES, payloads, missing)


_UNDECODED_LINKS = {
    105: "IEEE802_11",
    117: "PFLOG",
    127: "IEEE802_11_RADIOTAP",
    192: "PPI",
    197: "ERF",
    220: "USB_LINUX_MMAPPED",
    227: "CAN_SOCKETCAN",
    239: "NFLOG",
    258: "PKTAP",
}
