"""Adds packets up by conversation. In each pair of figures the opener's comes first.

A TCP flow that has had a RST, or a FIN from each end, is closed. It stays a little longer, so that
its last ACK and any retransmissions do not become a flow of their own.
"""

from libc.stdint cimport INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.operators.tracking._table cimport (
    CLOSED,
    CONCLUDED,
    OPEN,
    REPLACED,
    Entry,
    Sighting,
    Table,
)
from streampipe.operators.tracking._tcp cimport ACK, FIN, RST, SYN

cdef struct Flow:
    Entry entry
    int64_t start
    uint64_t[2] packets, bytes
    uint64_t ip_bytes
    uint16_t[2] flags
    uint8_t finished  # a bit for each end that has sent a FIN, in this record or an earlier one
    uint8_t unmeasured  # whether a packet had no `ip_length`


cdef class Flows(Table):
    cdef uint64_t active
    cdef const uint32_t[::1] length, ip_length
    cdef const uint16_t[::1] flags

    def __init__(self, limit, idle, active, linger, max_jump):
        super().__init__(sizeof(Flow), limit, (idle, linger), max_jump)
        self.active = active

    def load_headers(self, length, ip_length, flags):
        self.length, self.ip_length, self.flags = length, ip_length, flags
        self.expect((length, ip_length, flags))

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef Flow* flow = <Flow*>entry
        cdef uint16_t flags = self.flags[packet.row]
        if flow != NULL and flow.entry.queue == CLOSED and flags & (SYN | ACK) == SYN:
            self.end(packet.number, REPLACED)
            flow = NULL
        if flow == NULL:
            flow = <Flow*>self.add(packet)
            flow.start = packet.time
            flow.entry.flipped ^= flags & (SYN | ACK) == SYN | ACK  # its SYN was missed
        elif packet.time != INT64_MIN:
            if flow.start == INT64_MIN or packet.time < flow.start:
                flow.start = packet.time
            elif <uint64_t>packet.time - flow.start >= self.active and flow.entry.queue == OPEN:
                self.start_next_record(flow, packet.time)
        self.count(packet, flow, flags)
        return True

    cdef inline void start_next_record(self, Flow* flow, int64_t time) noexcept nogil:
        self.report(&flow.entry, CONCLUDED)
        flow.start = flow.entry.seen = time
        flow.packets[0] = flow.packets[1] = flow.bytes[0] = flow.bytes[1] = flow.ip_bytes = 0
        flow.flags[0] = flow.flags[1] = flow.unmeasured = 0

    cdef inline void count(self, Sighting* packet, Flow* flow, uint16_t flags) noexcept nogil:
        cdef bint side = packet.flipped != flow.entry.flipped
        flow.packets[side] += 1
        flow.bytes[side] += self.length[packet.row]
        flow.ip_bytes += self.ip_length[packet.row]
        flow.unmeasured |= not self.ip_length[packet.row]
        flow.flags[side] |= flags
        flow.finished |= (flags & FIN) << side
        if flags & RST or flow.finished == 0b11 or flow.entry.queue == CLOSED:
            self.touch(packet, CLOSED)
        else:
            self.touch(packet, OPEN)
