"""Follows each TCP handshake from its SYN.

One that succeeds is reported at once and stays on, closed, so that a stray copy of its SYN does
not start another.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.operators.tracking._table cimport (
    CLOSED,
    CONCLUDED,
    OPEN,
    REPLACED,
    Entry,
    Sighting,
    Table,
)
from streampipe.operators.tracking._tcp cimport ACK, RST, SYN

cpdef enum Verdict:
    UNDECIDED
    ACCEPTED
    REFUSED
    ABORTED

cdef struct Handshake:
    Entry entry
    int64_t syn_time, answer_time, final_time
    uint32_t client_isn, server_isn
    uint32_t syns, syns_before_answer, syn_acks
    uint8_t verdict

cdef enum:
    ECHO_NANOSECONDS = 1_000_000


cdef inline bint is_echo(int64_t time, int64_t first) noexcept nogil:
    """Whether a copy is too soon for a retransmission, and so is the capture's, as on a mirror."""
    return <uint64_t>time - <uint64_t>first + ECHO_NANOSECONDS < 2 * ECHO_NANOSECONDS


cdef class Handshakes(Table):
    cdef const uint16_t[::1] flags
    cdef const uint32_t[::1] seq, ack
    cdef const uint8_t[::1] numbered

    def __init__(self, limit, timeout, max_jump):
        super().__init__(sizeof(Handshake), limit, (timeout, timeout), max_jump)
        self.reported[<int>CLOSED] = False

    def load_headers(self, flags, seq, ack, numbered):
        """Rows that are not `numbered` have no sequence numbers, and are taken on trust."""
        self.flags, self.seq, self.ack, self.numbered = flags, seq, ack, numbered
        self.expect((flags, seq, ack, numbered))

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef uint16_t flags = self.flags[packet.row] & (SYN | ACK | RST)
        if flags == SYN:
            return self.syn(packet, <Handshake*>entry)
        if entry == NULL or entry.queue == CLOSED:
            return False
        if packet.flipped == entry.flipped:
            return self.from_client(packet, <Handshake*>entry, flags)
        return self.from_server(packet, <Handshake*>entry, flags)

    cdef inline bint follows(self, Sighting* packet, uint32_t number, uint32_t isn) noexcept nogil:
        """Whether `number` comes just after a SYN, which with Fast Open can carry data."""
        return not self.numbered[packet.row] or <uint32_t>(number - isn - 1) <= 0xFFFF

    cdef inline bint syn(self, Sighting* packet, Handshake* shake) noexcept nogil:
        cdef uint32_t isn = self.seq[packet.row]
        cdef bint repeated
        if shake != NULL:
            repeated = packet.flipped == shake.entry.flipped and isn == shake.client_isn
            if repeated and shake.entry.queue == OPEN:
                if shake.syns > 1 or not is_echo(packet.time, shake.syn_time):
                    shake.syns += 1
                elif not shake.syns_before_answer:
                    shake.syn_time = packet.time  # the later copy, as tshark takes
                self.touch(packet, OPEN)
                return True
            if repeated and self.numbered[packet.row]:
                return False
            self.end(packet.number, REPLACED)
        shake = <Handshake*>self.add(packet)
        shake.syn_time, shake.client_isn, shake.syns = packet.time, isn, 1
        return True

    cdef inline bint from_server(
        self, Sighting* packet, Handshake* shake, uint16_t flags
    ) noexcept nogil:
        if flags & RST and shake.syn_acks:
            return self.conclude(packet, shake, ABORTED)
        if not (flags & ACK and flags & (SYN | RST)):
            return False
        if not self.follows(packet, self.ack[packet.row], shake.client_isn):
            return False
        if not shake.syns_before_answer:
            shake.answer_time, shake.syns_before_answer = packet.time, shake.syns
        if flags & RST:
            return self.conclude(packet, shake, REFUSED)
        shake.server_isn = self.seq[packet.row]
        shake.syn_acks += not (shake.syn_acks and is_echo(packet.time, shake.answer_time))
        self.touch(packet, OPEN)
        return True

    cdef inline bint from_client(
        self, Sighting* packet, Handshake* shake, uint16_t flags
    ) noexcept nogil:
        if not self.follows(packet, self.seq[packet.row], shake.client_isn):
            return False
        if flags & RST:
            return self.conclude(packet, shake, ABORTED)
        if flags != ACK:
            return False
        if shake.syn_acks:
            if not self.follows(packet, self.ack[packet.row], shake.server_isn):
                return False
        elif not self.numbered[packet.row] or self.seq[packet.row] != shake.client_isn + 1U:
            return False  # with the server's side unseen, only the very next number will do
        return self.conclude(packet, shake, ACCEPTED)

    cdef inline bint conclude(
        self, Sighting* packet, Handshake* shake, Verdict verdict
    ) noexcept nogil:
        shake.final_time, shake.verdict = packet.time, verdict
        self.touch(packet, CLOSED)
        self.report(&shake.entry, CONCLUDED)
        if verdict != ACCEPTED:  # a client may try again with the same SYN
            self.end(packet.number, CONCLUDED)
        return True
