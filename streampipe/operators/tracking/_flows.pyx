"""Adds packets up by conversation. In each pair of figures the opener's comes first.

A TCP flow that has had a RST, or a FIN from each end, is closed. It stays a little longer, so that
its last ACK and any retransmissions do not become a flow of their own. After its row, a
connection is remembered, so that whichever end speaks next, the client is still the opener.
"""

from libc.stdint cimport INT64_MIN, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streampipe.operators.tracking._label cimport MAX_LABEL_SIZE, Label
from streampipe.operators.tracking._table cimport (
    CLOSED,
    CONCLUDED,
    EXPIRED,
    FINISHED,
    OPEN,
    REMEMBERED,
    REPLACED,
    WAITING,
    Ending,
    Entry,
    Sighting,
    Table,
    is_echo,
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
    uint8_t history
    uint32_t[2] isn  # for each end in the key's order: its SYN's number, or one before its first

cdef struct NamedFlow:
    Flow flow
    Label name

cdef enum:  # in `history`, after a bit for each `isn` that is known
    SAW_SYN = 4
    SAW_SYN_ACK = 8
    ESTABLISHED = 16

cdef enum:  # the queues of remembered connections
    GONE = 2
    SILENT = 3

# As long as a FIN is sent again, and longer than the two hours between keep-alives.
GONE_SECONDS, SILENT_SECONDS = 120, 3 * 3600


cdef inline void start_record(Flow* flow, int64_t time) noexcept nogil:
    flow.start = flow.entry.seen = time
    flow.packets[0] = flow.packets[1] = flow.bytes[0] = flow.bytes[1] = flow.ip_bytes = 0
    flow.flags[0] = flow.flags[1] = flow.unmeasured = 0


cdef inline void turn_round(Flow* flow) noexcept nogil:
    flow.entry.flipped = not flow.entry.flipped
    flow.packets[0], flow.packets[1] = flow.packets[1], flow.packets[0]
    flow.bytes[0], flow.bytes[1] = flow.bytes[1], flow.bytes[0]
    flow.flags[0], flow.flags[1] = flow.flags[1], flow.flags[0]
    flow.finished = flow.finished >> 1 & 1 | (flow.finished & 1) << 1


cdef class Flows(Table):
    cdef uint64_t active
    cdef const uint32_t[::1] length, ip_length, seq, ack
    cdef const uint16_t[::1] flags
    cdef const uint8_t[::1] numbered, name_data
    cdef const int32_t[::1] name_codes
    cdef const int64_t[::1] name_offsets

    def __init__(self, limit, idle, active, linger, max_jump, named=False):
        memories = [(idle + each * 10**9, REMEMBERED) for each in (GONE_SECONDS, SILENT_SECONDS)]
        queues = [(idle, WAITING), (linger, FINISHED), *memories]
        super().__init__(sizeof(NamedFlow) if named else sizeof(Flow), limit, queues, max_jump)
        self.active = active

    def load_headers(self, length, ip_length, flags, seq, ack, numbered):
        self.length, self.ip_length, self.flags = length, ip_length, flags
        self.seq, self.ack, self.numbered = seq, ack, numbered
        self.name_codes = None
        self.expect((length, ip_length, flags, seq, ack, numbered))

    def load_names(self, codes, data, offsets):
        """A column of text, with a code of -1 where it is missing. A flow keeps its latest."""
        if self.width != sizeof(NamedFlow):
            raise ValueError("this table has no room for names")
        self.name_codes, self.name_data, self.name_offsets = codes, data, offsets
        self.expect((codes, self.length))

    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil:
        if ending != EXPIRED or entry.queue > CLOSED or not (<Flow*>entry).history & ESTABLISHED:
            return 0
        return GONE if entry.queue == CLOSED else SILENT

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef Flow* flow = <Flow*>entry
        cdef uint16_t flags = self.flags[packet.row]
        if flow != NULL and flags & (SYN | ACK) == SYN and self.opens_another(packet, flow):
            self.end(packet.number, REPLACED)
            flow = NULL
        if flow == NULL:
            flow = <Flow*>self.add(packet)
            flow.start = packet.time
        elif flow.entry.queue > CLOSED:
            flow.finished = 0 if flow.entry.queue == GONE else flow.finished
            start_record(flow, packet.time)
        elif packet.time != INT64_MIN:
            if flow.start == INT64_MIN or packet.time < flow.start:
                flow.start = packet.time
            elif <uint64_t>packet.time - flow.start >= self.active and flow.entry.queue == OPEN:
                self.report(&flow.entry, CONCLUDED)
                start_record(flow, packet.time)
        if flags & SYN or (flags and not flow.history & ESTABLISHED):
            self.follow_opening(packet, flow, flags)
        self.count(packet, flow, flags)
        if self.name_codes is not None and self.name_codes[packet.row] >= 0:
            self.keep_name(&(<NamedFlow*>flow).name, self.name_codes[packet.row])
        return True

    cdef inline void keep_name(self, Label* name, int32_t code) noexcept nogil:
        cdef int64_t start = self.name_offsets[code], size = self.name_offsets[code + 1] - start
        if 0 < size <= MAX_LABEL_SIZE:
            name.size = size
            memcpy(name.text, &self.name_data[start], size)

    cdef inline bint opens_another(self, Sighting* syn, Flow* flow) noexcept nogil:
        """Otherwise the SYN is the flow's own: sent again, captured twice or out of order."""
        cdef bint comparable = self.numbered[syn.row] and flow.history >> syn.flipped & 1
        cdef uint32_t earlier_by = flow.isn[syn.flipped] - self.seq[syn.row]
        cdef bint exact = flow.history & (SAW_SYN | SAW_SYN_ACK)
        cdef bint fits = comparable and earlier_by <= (0 if exact else 0xFFFF)
        if flow.entry.queue == OPEN:
            return comparable and not fits and flow.history & ESTABLISHED
        if fits and flow.history & SAW_SYN:
            return syn.time > flow.entry.seen and not is_echo(syn.time, flow.start)
        return not fits

    cdef inline void follow_opening(
        self, Sighting* packet, Flow* flow, uint16_t flags
    ) noexcept nogil:
        cdef bint sender = packet.flipped, opener = sender ^ (flags & ACK != 0)
        if flags & SYN and not flow.history & (SAW_SYN | SAW_SYN_ACK):
            if flow.entry.flipped != opener:
                turn_round(flow)
        if self.numbered[packet.row]:
            if flags & SYN or not flow.history >> sender & 1:
                flow.isn[sender] = self.seq[packet.row] - (flags & SYN == 0)
                flow.history |= 1 << sender
            if flags & ACK and not flow.history >> (not sender) & 1:
                flow.isn[not sender] = self.ack[packet.row] - 1
                flow.history |= 1 << (not sender)
        if flags & SYN:
            flow.history |= SAW_SYN_ACK if flags & ACK else SAW_SYN
        elif flags & (ACK | RST) == ACK:
            flow.history |= ESTABLISHED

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
