"""Makes whole messages of TCP segments and UDP fragments, in bounded memory.

A subclass says where the messages of a stream end (`message_size`) and is given each one (`take`).
A stream may be joined in the middle or lose bytes. It then goes on from the next segment that
starts like a message.
"""

import struct

from libc.stdint cimport INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy, memset

from streampipe.batch._spans cimport size_within
from streampipe.operators.tracking._backlog cimport (
    Backlog,
    Chunk,
    Piece,
    add_early,
    ahead,
    bytes_of,
    chunk_of,
    clear,
    covers,
    discard,
    drop_begun,
    extend_begun,
    is_overfull,
    new_piece,
    pop_early,
    shorten_begun,
)
from streampipe.operators.tracking._table cimport (
    CLOSED,
    EVICTED,
    MAX_QUEUES,
    OPEN,
    REMEMBERED,
    WAITING,
    Ending,
    Entry,
    Sighting,
    Table,
)
from streampipe.operators.tracking._tcp cimport ACK, FIN, RST, SYN

cdef enum:
    FRAGMENTS = 2  # a queue
    UDP_HEADER = 8

OPEN_SECONDS, CLOSED_SECONDS, FRAGMENT_SECONDS = 120, 10, 1
# The entry's place in `dump`, the direction, whether it is `begun`, and the `Piece`.
STORED_PIECE = struct.Struct("<I??qIII")


cdef class Reassembler(Table):
    def __init__(self, Py_ssize_t limit, max_bytes, max_jump):
        seconds = (OPEN_SECONDS, WAITING), (CLOSED_SECONDS, REMEMBERED), (FRAGMENT_SECONDS, WAITING)
        queues = [(timeout * 10**9, role) for timeout, role in seconds]
        super().__init__(sizeof(Stream), limit, queues, max_jump)
        self.silent, self.max_bytes = True, max_bytes
        self.backlogs = <Backlog*>calloc(2 * (limit + MAX_QUEUES), sizeof(Backlog))
        if self.backlogs == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef size_t i
        for i in range(2 * <size_t>self.fresh if self.backlogs != NULL else 0):
            clear(&self.backlogs[i], &self.held_bytes)
        free(self.backlogs)

    cdef Py_ssize_t message_size(self, const uint8_t* data, Py_ssize_t size) noexcept nogil:
        """The size of the message that starts here, 0 if it is too soon to say, or NO_MESSAGE."""
        return NO_MESSAGE

    cdef void take(
        self, const Sighting* packet, const uint8_t* data, Py_ssize_t size, Arrival arrival
    ) noexcept nogil:
        """`packet` has the message's ends and time, and the row that brought it to light."""

    def load_fates(self, fates):
        """`run` writes each row's `Fate` to `fates`."""
        self.fates = fates
        self.tcp_spans = self.fragment_spans = None
        self.expect((fates,))

    def load_segments(self, data, spans, flags, seq, ack, payload_length):
        self.tcp_data, self.tcp_spans, self.payload_length = data, spans, payload_length
        self.flags, self.seq, self.ack = flags, seq, ack
        self.expect((spans, flags, seq, ack, payload_length))

    def load_fragments(self, first, later, fragment_id, offset, more):
        """`first` and `later` are the data and the spans of those fragments."""
        (self.udp_data, self.udp_spans), (self.fragment_data, self.fragment_spans) = first, later
        self.fragment_id, self.fragment_offset, self.more_fragments = fragment_id, offset, more
        self.expect((first[1], later[1], fragment_id, offset, more))

    def dump_pieces(self):
        cdef uint32_t queue, number
        cdef Piece* piece
        parts, place = [], 0
        for queue in range(self.queues):
            number = self.entry_at(queue).newer
            while number != queue:
                for side in range(2):
                    piece = self.backlogs[2 * number + side].begun
                    if piece != NULL:
                        parts.append(stored(place, side, True, piece))
                    piece = self.backlogs[2 * number + side].early
                    while piece != NULL:
                        parts.append(stored(place, side, False, piece))
                        piece = piece.following
                number, place = self.entry_at(number).newer, place + 1
        return b"".join(parts)

    def refill_pieces(self, bytes dumped not None):
        """Call it right after `refill`, which numbers the entries in the order of `dump`."""
        cdef Py_ssize_t at = 0, place
        cdef Chunk chunk
        cdef Backlog* backlog
        while at + STORED_PIECE.size <= len(dumped):
            place, side, begun, chunk.time, chunk.seq, chunk.size, chunk.kept = (
                STORED_PIECE.unpack_from(dumped, at)
            )
            at += STORED_PIECE.size
            chunk.data, at = <const uint8_t*>dumped + at, at + chunk.kept
            if at > len(dumped) or place >= self.size or not (begun or chunk.kept <= chunk.size):
                raise ValueError("a piece of a message is impossible")
            backlog = &self.backlogs[2 * (place + MAX_QUEUES) + side]
            if begun:
                drop_begun(backlog, &self.held_bytes)
                backlog.begun = new_piece(chunk, &self.held_bytes)
            elif not is_overfull(backlog):
                add_early(backlog, chunk, &self.held_bytes)
        if at != len(dumped):
            raise ValueError("a piece of a message is cut short")

    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil:
        clear(&self.backlogs[2 * number], &self.held_bytes)
        clear(&self.backlogs[2 * number + 1], &self.held_bytes)
        return 0

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef uint8_t carrier = self.chosen[packet.row]
        if carrier == SEGMENT and self.tcp_spans is not None:
            see_segment(self, packet, <Stream*>entry)
        elif carrier == FRAGMENT and self.fragment_spans is not None:
            see_fragment(self, packet)
        while self.held_bytes > self.max_bytes:
            self.evicted += 1
            self.end(self.oldest(), EVICTED)
        return True


cdef bytes stored(place, side, begun, Piece* piece):
    head = STORED_PIECE.pack(place, side, begun, piece.time, piece.seq, piece.size, piece.kept)
    return head + bytes_of(piece)[:piece.kept]


cdef inline Chunk payload(
    const uint8_t[::1] data, uint64_t span, int64_t time, uint32_t seq
) noexcept nogil:
    cdef uint32_t size = size_within(span, data.shape[0])
    return Chunk(&data[0] + (span >> 32 if size else 0), time, seq, size, size)


# TCP

cdef void see_segment(Reassembler self, Sighting* packet, Stream* stream) noexcept nogil:
    cdef Py_ssize_t row = packet.row
    cdef uint16_t flags = self.flags[row]
    cdef uint32_t seq = self.seq[row] + (flags & SYN != 0)
    cdef Chunk chunk = payload(self.tcp_data, self.tcp_spans[row], packet.time, seq)
    chunk.size = 0 if flags & RST else max(chunk.size, self.payload_length[row])
    if stream == NULL:
        if not (chunk.size or flags & SYN):
            return
        stream = <Stream*>self.add(packet)
    cdef Direction* direction = &stream.directions[packet.flipped]
    if flags & (SYN | ACK) == SYN and (stream.entry.queue == CLOSED or direction.first != seq):
        self.retire(packet.number, &stream.entry, EVICTED)  # a new connection on the same ports
        memset(stream.directions, 0, sizeof(stream.directions))
        self.touch(packet, OPEN)
    if flags & SYN and not (direction.joined and direction.first == seq):
        direction.first, direction.next, direction.joined = seq, seq, True
        drop_begun(&self.backlogs[2 * packet.number + packet.flipped], &self.held_bytes)
    self.touch(packet, CLOSED if flags & (FIN | RST) else stream.entry.queue)
    if flags & ACK:
        acknowledge(self, packet[0], stream, self.ack[row])
    if chunk.size:
        receive(self, packet, direction, chunk)


cdef inline void acknowledge(
    Reassembler self, Sighting peer, Stream* stream, uint32_t ack
) noexcept nogil:
    """Bytes that have arrived will not be sent again, so a gap before them is the capture's."""
    peer.flipped = not peer.flipped
    cdef Backlog* backlog = &self.backlogs[2 * peer.number + peer.flipped]
    while backlog.early != NULL and ahead(ack, backlog.early.seq) > 0:
        skip_gap(self, &peer, &stream.directions[peer.flipped], backlog)


cdef void receive(
    Reassembler self, Sighting* packet, Direction* direction, Chunk chunk
) noexcept nogil:
    cdef Backlog* backlog = &self.backlogs[2 * packet.number + packet.flipped]
    if not direction.joined and self.message_size(chunk.data, chunk.kept) != NO_MESSAGE:
        direction.first, direction.next, direction.joined = chunk.seq, chunk.seq, True
    if direction.joined and chunk.seq + chunk.size == direction.first and is_whole(self, chunk):
        direction.first = chunk.seq  # overtaken by the segment at which the stream was joined
        take_messages(self, packet[0], chunk)
    elif direction.joined and ahead(chunk.seq, direction.next) <= 0:
        read_in_order(self, packet, direction, backlog, chunk)
        read_early(self, packet, direction, backlog, chunk.time)
    elif not covers(backlog, chunk):
        if is_whole(self, chunk):  # it need not wait, and only its place is kept
            take_messages(self, packet[0], chunk)
            chunk.kept = 0
        else:
            settle(&self.fates[packet.row], ABSORBED)
        add_early(backlog, chunk, &self.held_bytes)
        while is_overfull(backlog):
            skip_gap(self, packet, direction, backlog)


cdef void skip_gap(
    Reassembler self, Sighting* packet, Direction* direction, Backlog* backlog
) noexcept nogil:
    self.gaps += direction.joined
    drop_begun(backlog, &self.held_bytes)
    if not direction.joined:
        direction.first, direction.joined = backlog.early.seq, True
    direction.next = backlog.early.seq
    read_early(self, packet, direction, backlog, INT64_MIN)


cdef void read_early(
    Reassembler self, Sighting* packet, Direction* direction, Backlog* backlog, int64_t time
) noexcept nogil:
    """Read the pieces whose turn has come. `time` is when the bytes before them came."""
    cdef Piece* piece
    while backlog.early != NULL and ahead(backlog.early.seq, direction.next) <= 0:
        piece = pop_early(backlog)
        piece.time = max(piece.time, time)
        if piece.kept:
            read_in_order(self, packet, direction, backlog, chunk_of(piece))
        elif ahead(piece.seq + piece.size, direction.next) > 0:
            drop_begun(backlog, &self.held_bytes)
            direction.next = piece.seq + piece.size
        discard(piece, &self.held_bytes)


cdef void read_in_order(
    Reassembler self, Sighting* packet, Direction* direction, Backlog* backlog, Chunk chunk
) noexcept nogil:
    cdef uint32_t repeated = direction.next - chunk.seq
    if repeated >= chunk.size:
        return
    direction.next = chunk.seq + chunk.size
    chunk = after(chunk, repeated)
    cdef Py_ssize_t used
    if backlog.begun != NULL and extend_begun(backlog, chunk, &self.held_bytes):
        used = take_messages(self, packet[0], chunk_of(backlog.begun))
        if used or could_start(self, chunk_of(backlog.begun)):
            shorten_begun(backlog, used, &self.held_bytes)
            review_begun(self, packet[0], backlog, chunk.kept < chunk.size)
            return
    drop_begun(backlog, &self.held_bytes)
    used = take_messages(self, packet[0], chunk)
    if used < chunk.size:
        backlog.begun = new_piece(after(chunk, used), &self.held_bytes)
        review_begun(self, packet[0], backlog, chunk.kept < chunk.size)


cdef void review_begun(
    Reassembler self, Sighting packet, Backlog* backlog, bint cut
) noexcept nogil:
    """Keep the start of a message only if the rest can follow."""
    if backlog.begun == NULL:
        return
    cdef Chunk start = chunk_of(backlog.begun)
    if not could_start(self, start):
        settle(&self.fates[packet.row], MALFORMED)
    elif cut:
        packet.time = start.time
        self.take(&packet, start.data, start.kept, IN_STREAM)
    else:
        settle(&self.fates[packet.row], ABSORBED)
        return
    drop_begun(backlog, &self.held_bytes)


cdef inline Chunk after(Chunk chunk, uint32_t size) noexcept nogil:
    cdef uint32_t kept = min(size, chunk.kept)
    chunk.data, chunk.kept = chunk.data + kept, chunk.kept - kept
    chunk.seq, chunk.size = chunk.seq + size, chunk.size - size
    return chunk


cdef inline bint could_start(Reassembler self, Chunk chunk) noexcept nogil:
    return self.message_size(chunk.data, chunk.kept) != NO_MESSAGE


cdef inline Py_ssize_t whole_message(Reassembler self, Chunk chunk, Py_ssize_t at) noexcept nogil:
    """The size of the message at `at`, or 0 if there is none or it is not all there."""
    cdef Py_ssize_t size = self.message_size(chunk.data + at, chunk.kept - at)
    return size if 0 < size <= chunk.kept - at else 0


cdef bint is_whole(Reassembler self, Chunk chunk) noexcept nogil:
    cdef Py_ssize_t at = 0, size = whole_message(self, chunk, 0)
    while size:
        at += size
        size = whole_message(self, chunk, at)
    return at == chunk.size


cdef Py_ssize_t take_messages(Reassembler self, Sighting packet, Chunk chunk) noexcept nogil:
    """Returns how many bytes they had."""
    cdef Py_ssize_t at = 0, size = whole_message(self, chunk, 0)
    packet.time = chunk.time
    while size:
        self.take(&packet, chunk.data + at, size, IN_STREAM)
        at += size
        size = whole_message(self, chunk, at)
    return at


# IP fragments

cdef void see_fragment(Reassembler self, Sighting* packet) noexcept nogil:
    cdef Py_ssize_t row = packet.row
    cdef uint32_t offset = self.fragment_offset[row]
    cdef Chunk chunk
    if offset:
        chunk = payload(self.fragment_data, self.fragment_spans[row], packet.time, offset)
    else:
        chunk = payload(self.udp_data, self.udp_spans[row], packet.time, UDP_HEADER)

    cdef Sighting datagram = packet[0]  # later fragments have no ports, so its key has none
    datagram.key.ports[0], datagram.key.ports[1], datagram.key.tag = 0, 0, self.fragment_id[row]
    datagram.flipped &= memcmp(&packet.key.addresses[0], &packet.key.addresses[2], 16) != 0
    cdef Stream* stream = <Stream*>self.look_up(&datagram)
    if stream == NULL:
        stream = <Stream*>self.add(&datagram)
    self.touch(&datagram, FRAGMENTS)
    cdef Direction* parts = &stream.directions[datagram.flipped]
    cdef Backlog* backlog = &self.backlogs[2 * datagram.number + datagram.flipped]
    if chunk.size and (is_overfull(backlog) or covers(backlog, chunk)):
        return
    if not offset:
        memcpy(parts.ports, packet.key.ports, 4)
        parts.joined, parts.flipped = True, packet.flipped
        self.take(packet, chunk.data, chunk.kept, IN_FIRST_FRAGMENT)
    elif parts.joined:
        settle(&self.fates[row], ABSORBED)
    if not self.more_fragments[row]:
        parts.next = offset + chunk.size
    if chunk.size:
        add_early(backlog, chunk, &self.held_bytes)
    if parts.joined and UDP_HEADER < parts.next <= 1 << 17:
        chunk.seq, chunk.size = UDP_HEADER, parts.next - UDP_HEADER
        if covers(backlog, chunk):
            join_fragments(self, packet[0], parts, backlog)


cdef void join_fragments(
    Reassembler self, Sighting packet, Direction* parts, Backlog* backlog
) noexcept nogil:
    cdef uint8_t* datagram = <uint8_t*>calloc(parts.next, 1)
    cdef Piece* piece = backlog.early
    while datagram != NULL and piece != NULL and piece.seq < parts.next:
        memcpy(datagram + piece.seq, bytes_of(piece), min(piece.kept, parts.next - piece.seq))
        packet.time, piece = max(packet.time, piece.time), piece.following
    memcpy(packet.key.ports, parts.ports, 4)
    packet.flipped = parts.flipped & 1
    if datagram != NULL:
        self.take(&packet, datagram + UDP_HEADER, parts.next - UDP_HEADER, IN_ALL_FRAGMENTS)
    free(datagram)
    clear(backlog, &self.held_bytes)
    memset(parts, 0, sizeof(Direction))
