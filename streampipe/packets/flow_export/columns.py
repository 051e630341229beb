"""Decoded flow records as columns: their times, their scaled counts and their two directions."""

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import is_ipv4
from streampipe.batch.arrays import Array, Mask, object_array
from streampipe.batch.times import SECOND
from streampipe.component import Wanted
from streampipe.packets.flow_export._records import Slot, Trait
from streampipe.packets.flow_export.elements import TimeForm
from streampipe.packets.flow_export.slots import IN_HEADERS, SFLOW, Slots

FLOW_RECORDS = Schema(
    {
        **dict.fromkeys(("ts", "start", "end"), Kind.TIME),
        "duration": Kind.FLOAT,
        "ip_version": Kind.INTEGER,
        **dict.fromkeys(("src", "dst"), Kind.ADDRESS),
        **dict.fromkeys(("proto", "src_port", "dst_port", "packets", "bytes"), Kind.INTEGER),
        "sampling_rate": Kind.FLOAT,
        **dict.fromkeys(("tcp_flags", "tos", "ttl", "vlan", "length"), Kind.INTEGER),
        **dict.fromkeys(("in_interface", "out_interface", "src_as", "dst_as"), Kind.INTEGER),
        **dict.fromkeys(("next_hop", "exporter"), Kind.ADDRESS),
        "domain": Kind.INTEGER,
        "version": Kind.TEXT,
    }
)

_PLAIN = {
    **IN_HEADERS,
    "tos": Slot.TOS,
    "length": Slot.LENGTH,
    "in_interface": Slot.INPUT,
    "out_interface": Slot.OUTPUT,
    "src_as": Slot.SRC_AS,
    "dst_as": Slot.DST_AS,
    "next_hop": Slot.NEXT_HOP,
    "exporter": Slot.EXPORTER,
    "domain": Slot.DOMAIN,
}
_MIRRORED = (
    (Slot.SRC, Slot.DST),
    (Slot.SRC_PORT, Slot.DST_PORT),
    (Slot.INPUT, Slot.OUTPUT),
    (Slot.SRC_AS, Slot.DST_AS),
    (Slot.PACKETS, Slot.REVERSE_PACKETS),
    (Slot.BYTES, Slot.REVERSE_BYTES),
    (Slot.TCP_FLAGS, Slot.REVERSE_FLAGS),
)
_TCP, _WITH_PORTS = 6, (6, 17, 33, 132, 136)
_VERSIONS = {5: "v5", 9: "v9", 10: "ipfix", SFLOW: "sflow"}
_MILLISECOND = SECOND // 1000
_NTP_TO_UNIX = 2_208_988_800


def flow_batch(slots: Slots, wanted: Wanted) -> Batch:
    slots = _both_directions(slots)
    columns = {
        name: Column(FLOW_RECORDS.kinds[name], slots[slot], ~slots.has(slot))
        for name, slot in _PLAIN.items()
        if name in wanted
    }
    # Exporters write 0 for what a flow does not have.
    proto, unknown = slots[Slot.PROTO], ~slots.has(Slot.PROTO)
    for name, column in columns.items():
        if name in ("src_port", "dst_port", "tcp_flags"):
            lacking = ~np.isin(proto, _TCP if name == "tcp_flags" else _WITH_PORTS) & ~unknown
            column.missing = column.is_missing() | lacking
        elif name == "vlan":
            column.missing = column.values == 0

    rates = slots[Slot.RATE].view(np.float64)
    columns["sampling_rate"] = Column(Kind.FLOAT, rates)
    for name, slot in (("packets", Slot.PACKETS), ("bytes", Slot.BYTES)):
        columns[name] = _scaled(slots[slot], rates, slots.has(slot))
    if "ip_version" in wanted:
        versions = np.where(is_ipv4(slots[Slot.SRC]), 4, 6)
        columns["ip_version"] = Column(Kind.INTEGER, versions, ~slots.has(Slot.SRC))
    if "version" in wanted:
        places = np.searchsorted(list(_VERSIONS), slots[Slot.VERSION])
        columns["version"] = Column(Kind.TEXT, object_array(list(_VERSIONS.values()))[places])
    columns |= _times(slots, wanted)
    return Batch(columns).select(FLOW_RECORDS.kinds)


def _both_directions(slots: Slots) -> Slots:
    """A record that counts the other direction too is followed by a second one for that."""
    two_way = slots[Slot.REVERSE_PACKETS] | slots[Slot.REVERSE_BYTES] != 0
    if not two_way.any():
        return slots
    forward, slots = (
        slots.take(two_way),
        slots.take(np.repeat(np.arange(len(two_way)), two_way + 1)),
    )
    rows = np.flatnonzero(two_way) + np.arange(1, len(forward.records) + 1)
    for pair in _MIRRORED:
        for slot, other in (pair, pair[::-1]):
            slots.put(rows, slot, forward[other], forward.has(other))
    for slot in (Slot.NEXT_HOP, Slot.TTL, Slot.TOS):
        slots.put(rows, slot, forward[slot], np.zeros(len(rows), np.bool_))
    return slots


def _scaled(counts: Array, rates: Array, present: Mask) -> Column:
    """A count too large for a column is missing."""
    estimates = np.rint(counts * rates)
    known = present & (counts >= 0) & (estimates < 2.0**63)
    values = np.where(rates == 1, counts, np.where(known, estimates, 0).astype(np.int64))
    return Column(Kind.INTEGER, values, ~known)


def _times(slots: Slots, wanted: Wanted) -> dict[str, Column]:
    arrived = slots.has(Slot.ARRIVED)
    ts = np.where(arrived, slots[Slot.ARRIVED], slots[Slot.EXPORTED])
    columns = {"ts": Column(Kind.TIME, ts, ~(arrived | slots.has(Slot.EXPORTED)))}
    if any(name in wanted for name in ("start", "end", "duration")):
        start, start_known = _flow_time(slots, Slot.START, Slot.START_FORM)
        end, end_known = _flow_time(slots, Slot.END, Slot.END_FORM)
        # Two uptimes give a duration even if the time of the boot is not known.
        same_form = slots.has(Slot.START) & (slots[Slot.START_FORM] == slots[Slot.END_FORM])
        measured = (same_form | start_known & end_known) & (end >= start)
        instant = slots[Slot.TRAITS] & Trait.INSTANT != 0
        start, start_known = np.where(instant, end, start), start_known | instant & end_known
        columns["start"] = Column(Kind.TIME, start, ~start_known)
        columns["end"] = Column(Kind.TIME, end, ~end_known)
        columns["duration"] = Column(Kind.FLOAT, (end - start) / SECOND, ~measured)
    return columns


def _flow_time(slots: Slots, slot: Slot, form_slot: Slot) -> tuple[Array, Mask]:
    given, forms, exported = slots[slot], slots[form_slot], slots[Slot.EXPORTED]
    times, known = np.zeros(len(given), np.int64), slots.has(slot)
    for form in np.flatnonzero(np.bincount(forms)).tolist():
        these = forms == form
        match form:
            case TimeForm.UPTIME:
                booted = exported // _MILLISECOND - slots[Slot.BOOTED]
                uptime = np.where(slots.has(Slot.UPTIME), slots[Slot.UPTIME], booted)
                # In 32 bits, because uptimes wrap round every 49 days.
                time = exported - (uptime - given).astype(np.int32) * np.int64(_MILLISECOND)
                known &= ~these | slots.has(Slot.UPTIME) | slots.has(Slot.BOOTED)
            case TimeForm.NTP:
                whole = (given >> 32) - _NTP_TO_UNIX & 0xFFFFFFFF
                time = whole * SECOND + ((given & 0xFFFFFFFF) * SECOND + (1 << 31) >> 32)
            case TimeForm.MICROSECONDS_AGO:
                time = exported - (given & 0xFFFFFFFF) * 1000
            case _:
                unit = SECOND if form == TimeForm.SECONDS else _MILLISECOND
                time = given * unit
                known &= ~these | (given >= 0) & (given < 2**63 // unit)
        times = np.where(these, time, times)
    return times, known
