"""Follows each TCP handshake from its SYN.

One that concludes is reported at once and stays on, closed, so that a stray copy of its SYN does
not start another. A reply with no SYN waits there too, in case the capture has them out of order.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from streampipe.operators.tracking._packet_clock cimport later
from streampipe.operators.tracking._table cimport (
    CLOSED,
    CONCLUDED,
    OPEN,
    REMEMBERED,
    REPLACED,
    WAITING,
    Entry,
    Sighting,
    Table,
    is_echo,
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
    int64_t last_syn, last_syn_ack  # of the retransmissions, or 0

cdef enum:
    # The queues after CLOSED are for a sender that backs off. Each waits twice as long.
    BACKOFFS = 4
    # A reset that came longer than this before a SYN was for an earlier try.
    DISORDER_NANOSECONDS = 100_000_000


cdef inline int64_t latest_syn(const Handshake* shake) noexcept nogil:
    return shake.last_syn or shake.syn_time


cdef inline bint is_next_try(const Handshake* shake, int64_t time) noexcept nogil:
    return shake.verdict == REFUSED and time > later(shake.answer_time, DISORDER_NANOSECONDS)


cdef class Handshakes(Table):
    cdef const uint16_t[::1] flags
    cdef const uint32_t[::1] seq, ack
    cdef const uint8_t[::1] numbered

    def __init__(self, limit, timeout, max_jump):
        longer = [(timeout << doublings, WAITING) for doublings in range(1, BACKOFFS + 1)]
        queues = [(timeout, WAITING), (timeout, REMEMBERED), *longer]
        super().__init__(sizeof(Handshake), limit, queues, max_jump)

    def load_headers(self, flags, seq, ack, numbered):
        """Rows that are not `numbered` have no sequence numbers, and are taken on trust."""
        self.flags, self.seq, self.ack, self.numbered = flags, seq, ack, numbered
        self.expect((flags, seq, ack, numbered))

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef uint16_t flags = self.flags[packet.row] & (SYN | ACK | RST)
        if flags == SYN:
            return self.syn(packet, <Handshake*>entry)
        if entry == NULL or entry.queue == CLOSED:
            if self.numbered[packet.row]:
                self.before_syn(packet, <Handshake*>entry, flags)
            return False
        if packet.flipped == entry.flipped:
            return self.from_client(packet, <Handshake*>entry, flags)
        return self.from_server(packet, <Handshake*>entry, flags)

    cdef inline bint follows(self, Sighting* packet, uint32_t number, uint32_t isn) noexcept nogil:
        """Whether `number` comes just after a SYN, which with Fast Open can carry data."""
        return not self.numbered[packet.row] or <uint32_t>(number - isn - 1) <= 0xFFFF

    cdef inline void before_syn(
        self, Sighting* packet, Handshake* shake, uint16_t flags
    ) noexcept nogil:
        cdef uint32_t seq = self.seq[packet.row], ack = self.ack[packet.row]
        cdef bint from_client = shake != NULL and packet.flipped == shake.entry.flipped
        if flags == ACK and shake != NULL and not shake.syns and shake.verdict == UNDECIDED:
            if from_client and self.follows(packet, ack, shake.server_isn):
                shake.final_time, shake.verdict = packet.time, ACCEPTED
                self.touch(packet, CLOSED)
            return
        if flags != SYN | ACK and (flags != RST | ACK or shake != NULL):
            return
        if shake != NULL:
            if self.follows(packet, ack, shake.client_isn):
                return
            self.end(packet.number, REPLACED)
        if self.size == self.limit:  # backscatter must not evict a handshake
            return
        shake = <Handshake*>self.add(packet)
        shake.entry.flipped = not packet.flipped
        shake.answer_time, shake.client_isn, shake.server_isn = packet.time, ack - 1, seq
        if flags & RST:
            shake.final_time, shake.verdict = packet.time, REFUSED
        else:
            shake.syn_acks = 1
        self.touch(packet, CLOSED)

    cdef inline bint syn(self, Sighting* packet, Handshake* shake) noexcept nogil:
        cdef uint32_t isn = self.seq[packet.row]
        cdef bint numbered = self.numbered[packet.row], from_client
        if shake != NULL:
            from_client = packet.flipped == shake.entry.flipped
            if shake.entry.queue != CLOSED:
                if from_client and isn == shake.client_isn:
                    return self.repeated_syn(packet, shake)
                if not from_client and numbered and not shake.syn_acks:
                    return True  # both ends open at once
            elif from_client and numbered and isn == shake.client_isn:
                if not shake.syns and not is_next_try(shake, packet.time):
                    return self.late_syn(packet, shake)
                if shake.verdict == ACCEPTED or is_echo(packet.time, latest_syn(shake)):
                    return False
            self.end(packet.number, REPLACED)
        shake = <Handshake*>self.add(packet)
        shake.syn_time, shake.client_isn, shake.syns = packet.time, isn, 1
        return True

    cdef inline bint repeated_syn(self, Sighting* packet, Handshake* shake) noexcept nogil:
        cdef int64_t previous = latest_syn(shake)
        if not is_echo(packet.time, previous):
            shake.syns, shake.last_syn = shake.syns + 1, packet.time
        elif shake.syns == 1 and not shake.syns_before_answer:
            shake.syn_time = packet.time  # the later copy, as tshark takes
        self.back_off(packet, shake, previous)
        return True

    cdef inline bint late_syn(self, Sighting* packet, Handshake* shake) noexcept nogil:
        shake.syn_time, shake.syns, shake.syns_before_answer = packet.time, 1, 1
        self.touch(packet, OPEN if shake.verdict == UNDECIDED else CLOSED)
        if shake.verdict != UNDECIDED:
            self.report(&shake.entry, CONCLUDED)
        return True

    cdef inline void back_off(
        self, Sighting* packet, Handshake* shake, int64_t previous
    ) noexcept nogil:
        """The next try comes after twice the last gap, so wait a little longer than that."""
        cdef uint8_t queue = shake.entry.queue
        cdef double wait = 2.125 * (<double>packet.time - <double>previous)
        while queue < CLOSED + BACKOFFS and self.timeouts[queue] < wait:
            queue = max(queue, <uint8_t>CLOSED) + 1
        self.touch(packet, queue)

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
        cdef int64_t previous = shake.last_syn_ack or shake.answer_time
        if not (shake.syn_acks and is_echo(packet.time, previous)):
            shake.syn_acks, shake.last_syn_ack = shake.syn_acks + 1, packet.time
        self.back_off(packet, shake, previous)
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
        return True
