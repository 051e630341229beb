"""Packet samples: the first bytes of a packet, from sFlow or from IPFIX (RFC 5477 and 7133)."""

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.component import Context, Tally, Wanted
from streampipe.packets.decoder import PacketDecoder
from streampipe.packets.flow_export._records import Slot, Trait
from streampipe.packets.flow_export.slots import IN_HEADERS, SFLOW, Slots
from streampipe.packets.frames import DAMAGED_LINK, Frames

_ETHERNET, _PPP, _RAW_IP, _WIFI, _MPLS = 1, 9, 101, 105, 219
# The link type of a capture, for sFlow's header_protocol and for IPFIX's dataLinkFrameType.
_SFLOW_LINKS = {1: _ETHERNET, 7: _PPP, 11: _RAW_IP, 12: _RAW_IP, 13: _MPLS, 14: _PPP, 15: _WIFI}
_IPFIX_LINKS = {0: _ETHERNET, 1: _ETHERNET, 2: _WIFI}


def decode_samples(slots: Slots, data: bytearray, tally: Tally) -> None:
    """Fill in each sample's addresses, ports and counts. `data` holds the sampled bytes."""
    sampled = slots.has(Slot.FRAME)
    if not len(rows := np.flatnonzero(sampled)):
        return
    places, sflow = slots.records[rows, Slot.FRAME], slots[Slot.VERSION][rows] == SFLOW
    # With no size given, a packet is as long as its own header says.
    sizes = np.where(slots.has(Slot.LENGTH), slots[Slot.LENGTH], 1 << 17)[rows]
    frames = Frames(
        start=(places >> 32).astype(np.uint32),
        captured=places.astype(np.uint32),
        length=sizes.astype(np.uint32),
        ts=np.zeros(len(rows), np.int64),
        link=_links(slots, rows, sflow),
    )
    decoder = PacketDecoder(_QuietContext(wanted=Wanted(frozenset({*IN_HEADERS, "ip_length"}))))
    packets = decoder.decode(memoryview(data), frames, Tally())
    for name, slot in IN_HEADERS.items():
        found = ~packets[name].is_missing() & (sflow | ~slots.has(slot)[rows])
        slots.put(rows[found], slot, packets[name].values[found], found[found])
    tally.note("sample_without_ip", int(np.count_nonzero(~slots.has(Slot.SRC)[rows])))

    uncounted = rows[~slots.has(Slot.PACKETS)[rows]]
    slots.put(uncounted, Slot.PACKETS, *[np.ones(len(uncounted), np.bool_)] * 2)
    slots.copy(slots.has(Slot.LENGTH) & sampled & ~slots.has(Slot.BYTES), Slot.LENGTH, Slot.BYTES)
    found = ~packets["ip_length"].is_missing() & ~slots.has(Slot.BYTES)[rows]
    slots.put(rows[found], Slot.BYTES, packets["ip_length"].values[found], found[found])


def _links(slots: Slots, rows: Array, sflow: Array) -> Array:
    kinds, links = slots[Slot.FRAME_TYPE][rows], np.full(len(rows), DAMAGED_LINK, np.uint16)
    for these, table in ((sflow, _SFLOW_LINKS), (~sflow, _IPFIX_LINKS)):
        for kind, link in table.items():
            links[these & (kinds == kind)] = link
    links[slots[Slot.TRAITS][rows] & Trait.IP_SECTION != 0] = _RAW_IP
    links[slots[Slot.FRAME_OFFSET][rows] != 0] = DAMAGED_LINK  # it does not begin with a header
    return links


class _QuietContext(Context):
    """A sample of a link that is not decoded still has its length, and needs no warning."""

    def warn(self, message: str, *, topic: str | None = None, once: bool = False) -> None:
        pass
