"""Follows the sequence numbers of each TCP connection, and marks its packets.

A segment that starts below the highest number so far is one of four things. It is a duplicate if
the same packet was seen within a millisecond, and a keep-alive if it is the last acknowledged byte.
It is out of order if it fills a gap sooner than a round trip after the gap showed, since the sender
could not yet have known of a loss. Otherwise it is a retransmission.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from streampipe.operators.tracking._backlog cimport ahead
from streampipe.operators.tracking._connection cimport (
    GREETING,
    NO_ANSWER,
    TICKET_OR_ANSWER,
    Connection,
    End,
    Reply,
    follow_client,
    follow_server,
    is_copy,
    is_probe,
    near,
    opens_another,
    round_trip,
    sent_by_server,
    starts_over,
)
from streampipe.operators.tracking._flight cimport (
    Flight,
    Flights,
    Segment,
    drop_first,
    first_past,
    insert,
    release,
)
from streampipe.operators.tracking._table cimport (
    CLOSED,
    EXPIRED,
    OPEN,
    REMEMBERED,
    REPLACED,
    WAITING,
    Ending,
    Entry,
    Sighting,
    is_echo,
)
from streampipe.operators.tracking._tcp cimport ACK, FIN, RST, SYN

cpdef enum Mark:
    FROM_CLIENT = 1
    RETRANSMISSION = 2
    OUT_OF_ORDER = 4
    ZERO_WINDOW = 8
    HAS_ACK_RTT = 16
    HAS_RESPONSE_TIME = 32
    DUPLICATE = 64

# The rows of `seconds`.
cpdef enum Timing:
    ACK_RTT
    RESPONSE_TIME
    NETWORK_DELAY
    LOSS_DELAY
    SERVER_DELAY
    RECEIVER_DELAY

cdef enum:
    SILENT = 2  # a queue
    DELAYED_ACK_NANOSECONDS = 200_000_000
    UNANSWERED_ROOM = 64  # for a flight whose ACKs the capture may not have at all

OPEN_SECONDS, CLOSED_SECONDS, SILENT_SECONDS = 300, 120, 3 * 3600


cdef inline int64_t since(int64_t time, int64_t start) noexcept nogil:
    return <int64_t>(<uint64_t>time - <uint64_t>start)


cdef class Connections(Flights):
    cdef readonly Py_ssize_t untimed
    cdef const uint16_t[::1] flags, ip_id
    cdef const uint32_t[::1] seq, ack, size_of
    cdef const uint8_t[::1] shut
    cdef uint8_t[::1] marks
    cdef double[:, ::1] seconds

    def __init__(self, Py_ssize_t limit, max_segments, max_jump):
        seconds = OPEN_SECONDS, CLOSED_SECONDS, SILENT_SECONDS
        roles = WAITING, REMEMBERED, REMEMBERED
        queues = [(timeout * 10**9, role) for timeout, role in zip(seconds, roles)]
        super().__init__(sizeof(Connection), limit, queues, max_jump, max_segments)
        self.silent = True

    def load_headers(self, flags, seq, ack, payload_length, ip_id, shut):
        self.flags, self.seq, self.ack, self.size_of = flags, seq, ack, payload_length
        self.ip_id, self.shut = ip_id, shut
        self.expect((flags, seq, ack, payload_length, ip_id, shut))

    def load_results(self, marks, seconds):
        """`run` writes each row's `Mark`s, and each `Timing` that it has. Both start as zeros."""
        if len(seconds) <= RECEIVER_DELAY:
            raise ValueError("a timing has no place")
        self.marks, self.seconds = marks, seconds
        self.expect((marks, seconds[0], self.flags))

    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil:
        cdef End* ends = (<Connection*>entry).ends
        release(&self.flights[2 * number], &self.spare)
        release(&self.flights[2 * number + 1], &self.spare)
        if ending == EXPIRED and entry.queue == OPEN and ends[0].is_acked and ends[1].is_acked:
            return SILENT
        return 0

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef Connection* link = <Connection*>entry
        cdef uint16_t flags = self.flags[packet.row]
        if link != NULL and flags & SYN and opens_another(packet, self.seq[packet.row], link):
            self.end(packet.number, REPLACED)
            link = NULL
        if link == NULL:
            link = <Connection*>self.add(packet)
            link.entry.flipped ^= sent_by_server(packet, flags)
            link.charged = packet.time
        elif flags & (SYN | ACK) == SYN and starts_over(packet, link):
            start_over(self, packet, link)
        elif flags & SYN and not link.ends[packet.flipped].has_sent:
            link.entry.flipped = packet.flipped ^ sent_by_server(packet, flags)
        if packet.flipped == link.entry.flipped:
            self.marks[packet.row] = FROM_CLIENT
        follow_window(self, packet, link, flags)
        if flags & ACK:
            acknowledge(self, packet, link)
        if not flags & RST:
            send(self, packet, link, flags)
        link.ends[packet.flipped].has_opened |= flags & SYN
        link.ends[packet.flipped].has_finished |= flags & FIN
        if flags & RST or link.ends[0].has_finished and link.ends[1].has_finished:
            self.touch(packet, CLOSED)
        else:
            self.touch(packet, OPEN)
        return True


cdef inline void record(
    Connections self, const Sighting* packet, Timing timing, int64_t nanoseconds
) noexcept nogil:
    self.seconds[<int>timing, packet.row] = nanoseconds / 1e9


cdef void start_over(Connections self, Sighting* syn, Connection* link) noexcept nogil:
    cdef End* end
    cdef uint32_t shown
    self.retire(syn.number, &link.entry, REPLACED)
    for side in range(2):
        end = &link.ends[side]
        shown = end.next - end.isn + end.repeated
        memset(end, 0, sizeof(End))
        end.repeated = shown
    link.asked, link.charged, link.entry.seen, link.stage = 0, syn.time, syn.time, GREETING


cdef inline void charge(
    Connections self, Sighting* packet, Connection* link, Timing cause, int64_t start
) noexcept nogil:
    """Put the time since `start` down to a cause, but no moment twice."""
    record(self, packet, cause, max(since(packet.time, max(start, link.charged)), 0))
    link.charged = max(link.charged, packet.time)


cdef inline void follow_window(
    Connections self, Sighting* packet, Connection* link, uint16_t flags
) noexcept nogil:
    cdef End* end = &link.ends[packet.flipped]
    cdef bint shut = self.shut[packet.row] and not flags & (SYN | FIN | RST)
    cdef uint16_t ip_id = self.ip_id[packet.row]
    if shut:
        if not (end.is_shut and ip_id == end.ip_id and is_echo(packet.time, link.charged)) or (
            ahead(self.ack[packet.row], link.ends[not packet.flipped].acked) > 0
        ):
            self.marks[packet.row] |= ZERO_WINDOW
        end.ip_id = ip_id
    if (link.ends[0].is_shut or link.ends[1].is_shut) and link.entry.queue != CLOSED:
        charge(self, packet, link, RECEIVER_DELAY, link.charged)
    elif shut:
        link.charged = max(link.charged, packet.time)
    end.is_shut = shut


cdef inline void acknowledge(Connections self, Sighting* packet, Connection* link) noexcept nogil:
    cdef End* peer = &link.ends[not packet.flipped]
    cdef Flight* flight = &self.flights[2 * packet.number + (not packet.flipped)]
    cdef uint32_t ack = self.ack[packet.row]
    if peer.is_acked and near(ack, peer.acked) and ahead(ack, peer.acked) <= 0:
        return
    # Karn's rule, which also covers the segments that waited behind the one that was lost.
    cdef bint ambiguous = peer.has_sent and ahead(peer.resent, peer.acked) > 0
    peer.acked, peer.is_acked = ack, True
    if not ambiguous or ahead(ack, peer.resent) > 0:
        peer.resent = ack
    cdef Segment* last = NULL
    while flight.acked < flight.count and ahead(ack, flight.segments[flight.acked].seq) > 0:
        last = &flight.segments[flight.acked]
        if ahead(ack, last.end) < 0:  # a part of it, as when the card cuts up a large segment
            break
        flight.acked += 1
        if ack == last.end:
            break
    if last == NULL or ambiguous or ahead(ack, last.end) > 0 or packet.time < last.time:
        return
    cdef int64_t rtt = since(packet.time, last.time)
    self.marks[packet.row] |= HAS_ACK_RTT
    record(self, packet, ACK_RTT, rtt)
    if self.size_of[packet.row] and rtt > DELAYED_ACK_NANOSECONDS:
        return  # it has waited for the data that it came with
    if not peer.least_rtt or rtt < peer.least_rtt:
        peer.least_rtt = max(rtt, 1)


cdef inline void send(
    Connections self, Sighting* packet, Connection* link, uint16_t flags
) noexcept nogil:
    cdef End* end = &link.ends[packet.flipped]
    cdef Flight* flight = &self.flights[2 * packet.number + packet.flipped]
    cdef uint32_t seq = self.seq[packet.row], size = self.size_of[packet.row]
    cdef uint32_t length = size + (flags & (SYN | FIN) != 0)
    cdef Segment segment = Segment(packet.time, seq, seq + length, self.ip_id[packet.row])
    if not end.has_sent or not near(seq, end.next):
        end.isn, end.next, end.has_sent = seq - (flags & SYN == 0), seq, True
        end.advanced, end.is_acked = packet.time, end.is_acked and near(end.acked, seq)
        end.acked = end.resent = end.acked if end.is_acked else seq
        flight.count = flight.acked = 0
    if size == length == 1 and is_probe(end, &link.ends[not packet.flipped], seq):
        return
    if length and ahead(seq, end.next) < 0:
        if not send_again(self, packet, link, segment):
            return
    elif length:
        remember(self, end, flight, segment)
        if end.repeated:
            self.marks[packet.row] |= RETRANSMISSION | DUPLICATE
    if size:
        converse(self, packet, link, ahead(segment.end, end.next) > 0)
    if ahead(segment.end, end.next) > 0:
        end.repeated -= min(end.repeated, segment.end - end.next)
        end.next, end.advanced = segment.end, packet.time


cdef inline void remember(
    Connections self, const End* end, Flight* flight, Segment segment
) noexcept nogil:
    if flight.count and not near(flight.segments[0].seq, segment.seq):
        flight.count = flight.acked = 0
    elif flight.count >= UNANSWERED_ROOM and not end.is_acked:
        drop_first(flight, flight.count // 2)
    self.untimed += not insert(flight, segment, &self.spare)


cdef bint send_again(
    Connections self, Sighting* packet, Connection* link, Segment segment
) noexcept nogil:
    """Mark a segment that is behind. True if the receiver may still lack its bytes."""
    cdef End* end = &link.ends[packet.flipped]
    cdef Flight* flight = &self.flights[2 * packet.number + packet.flipped]
    cdef uint16_t place = first_past(flight, segment.seq)
    cdef Segment* known = &flight.segments[place] if place < flight.count else NULL
    cdef int64_t missed = end.advanced if known == NULL else known.time
    cdef bint needed = not end.is_acked or ahead(segment.end, end.acked) > 0
    cdef bint in_gap = known == NULL or ahead(known.seq, segment.seq) > 0
    if not in_gap and is_copy(end, known, &segment):
        self.marks[packet.row] |= RETRANSMISSION | DUPLICATE
        return False
    if in_gap and (needed or place) and since(packet.time, missed) < round_trip(link):
        self.marks[packet.row] |= OUT_OF_ORDER
    else:
        self.marks[packet.row] |= RETRANSMISSION
        if needed and ahead(segment.end, end.resent) > 0:
            end.resent = segment.end
        if needed:
            charge(self, packet, link, LOSS_DELAY, missed)
    if not in_gap and known.seq == segment.seq and known.end == segment.end:
        known[0] = segment
    else:
        remember(self, end, flight, segment)
    return needed


cdef inline void converse(
    Connections self, Sighting* packet, Connection* link, bint is_new
) noexcept nogil:
    """An answer is new data from the server that acknowledges all of the request."""
    cdef End* client = &link.ends[link.entry.flipped]
    if packet.flipped == link.entry.flipped:
        if is_new:
            follow_client(link, self.size_of[packet.row])
        if is_new or link.asked:
            link.asked = packet.time
        return
    cdef uint32_t request_end = client.next - client.has_finished
    cdef Reply reply = follow_server(link, self.size_of[packet.row]) if is_new else NO_ANSWER
    if reply == NO_ANSWER or not link.asked or ahead(self.ack[packet.row], request_end) < 0:
        return
    cdef int64_t waited = since(packet.time, link.asked)
    cdef int64_t uncharged = min(waited, since(packet.time, link.charged))
    if reply != TICKET_OR_ANSWER:
        link.asked = 0
    if waited >= 0:
        self.marks[packet.row] |= HAS_RESPONSE_TIME
        record(self, packet, RESPONSE_TIME, waited)
        record(self, packet, SERVER_DELAY, max(uncharged - client.least_rtt, 0))
        record(self, packet, NETWORK_DELAY, link.ends[0].least_rtt + link.ends[1].least_rtt)
