# What is known of one TCP connection, and what that says of a packet.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from streampipe.operators.tracking._backlog cimport ahead
from streampipe.operators.tracking._flight cimport Segment
from streampipe.operators.tracking._table cimport CLOSED, Entry, Sighting, is_echo
from streampipe.operators.tracking._tcp cimport ACK, SYN

cdef enum:
    MAX_WINDOW = 1 << 30
    UNKNOWN_RTT_NANOSECONDS = 3_000_000
    SMALLEST_HELLO = 150
    LARGEST_TICKETS = 1024
    CLOSE_NOTIFY = 24

# How far a TLS 1.3 handshake has got, going by the sizes of its segments.
cdef enum Stage:
    GREETING
    FINISHED  # the client's Finished message has come, in a segment of its own
    REQUESTED  # and a request after it
    TICKETED
    PAST

cdef enum Reply:
    ANSWER
    TICKET_OR_ANSWER  # it is timed, and so is what the server sends next
    NO_ANSWER

# One end, as a sender.
cdef struct End:
    int64_t advanced  # when `next` last moved
    int64_t least_rtt  # from the capture point to the other end and back, or 0
    uint32_t isn  # its SYN's number, or one before its first
    uint32_t next, acked
    uint32_t resent  # the end of all that it has retransmitted
    uint32_t repeated  # how many of its next bytes the capture has shown before
    uint16_t ip_id  # of its last zero window
    uint8_t has_opened, has_sent, is_acked, is_shut, has_finished

cdef struct Connection:
    Entry entry  # `flipped` is the client's place in `ends`
    int64_t asked  # when the client last added to a request that has no answer yet, or 0
    int64_t charged  # the time before this has been put down to loss or to a shut window
    End[2] ends
    uint16_t ticket_size
    uint8_t stage


cdef inline bint near(uint32_t one, uint32_t other) noexcept nogil:
    return -MAX_WINDOW < ahead(one, other) < MAX_WINDOW


cdef inline bint is_probe(const End* end, const End* peer, uint32_t seq) noexcept nogil:
    """Whether a single byte only asks if the peer is alive, or if its window has opened."""
    if peer.is_shut and seq == end.next:
        return True
    if end.is_acked:
        return seq + 1U == end.acked and ahead(end.acked, end.next) >= 0
    return seq + 1U == end.next


cdef inline bint is_copy(const End* end, const Segment* first, const Segment* again) noexcept nogil:
    """On a fast network a retransmission is as quick as a copy, but it has another IP id. Where
    there is none, it shows by being just what the receiver waits for, with more sent since.
    """
    if not (first.seq == again.seq and first.end == again.end and first.ip_id == again.ip_id):
        return False
    cdef bint awaited = end.is_acked and end.acked == again.seq and end.next != again.end
    return is_echo(again.time, first.time) and (again.ip_id or not awaited)


cdef inline int64_t round_trip(const Connection* link) noexcept nogil:
    if link.ends[0].least_rtt and link.ends[1].least_rtt:
        return link.ends[0].least_rtt + link.ends[1].least_rtt
    return UNKNOWN_RTT_NANOSECONDS


cdef inline bint sent_by_server(const Sighting* packet, uint16_t flags) noexcept nogil:
    """From one packet. Outside a handshake, the server is taken to have the lower port."""
    if flags & SYN:
        return flags & ACK != 0
    return packet.key.ports[packet.flipped] < packet.key.ports[not packet.flipped]


cdef inline bint opens_another(const Sighting* syn, uint32_t seq, Connection* link) noexcept nogil:
    cdef End* end = &link.ends[syn.flipped]
    if not end.has_sent:
        return end.is_acked and <uint32_t>(end.acked - seq - 1) > 0xFFFF
    if end.isn != seq:
        return True
    cdef bint is_over = link.entry.queue == CLOSED and end.next != end.isn + 1U
    return is_over and end.has_opened and syn.time > link.entry.seen


cdef inline bint starts_over(const Sighting* syn, const Connection* link) noexcept nogil:
    """Whether time has gone back to the same SYN, as where overlapping captures are joined."""
    cdef bint is_earlier = syn.time < link.entry.seen and not is_echo(syn.time, link.entry.seen)
    return is_earlier and link.ends[syn.flipped].has_opened


cdef inline void follow_client(Connection* link, uint32_t size) noexcept nogil:
    """Finished has a hash of 32 or 48 bytes, and may follow a ChangeCipherSpec."""
    cdef End* client = &link.ends[link.entry.flipped]
    cdef End* server = &link.ends[not link.entry.flipped]
    if link.stage == FINISHED:
        link.stage = REQUESTED
    elif link.stage == GREETING and server.has_sent and server.next - server.isn > 1:
        link.stage = PAST
        if client.has_opened and client.next - client.isn > SMALLEST_HELLO:
            link.stage = FINISHED if size in (58, 64, 74, 80) else PAST


cdef inline Reply follow_server(Connection* link, uint32_t size) noexcept nogil:
    """Most servers send one or two session tickets after Finished, ahead of the first answer."""
    cdef uint8_t stage = link.stage
    if stage == GREETING or stage == PAST:
        return ANSWER
    if stage == TICKETED and (size == link.ticket_size or size == CLOSE_NOTIFY):
        link.ticket_size = 0
        return NO_ANSWER
    link.stage = PAST
    if stage == TICKETED or size > LARGEST_TICKETS:
        return ANSWER
    link.stage, link.ticket_size = TICKETED, size
    return TICKET_OR_ANSWER if stage == REQUESTED else ANSWER
