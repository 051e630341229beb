"""Learns the name of each connection's server from what passes, and gives it to each packet.

One table holds the connections and the DNS answers. A new connection starts with the name that DNS
gave its client for that address, and keeps it until the client itself says another.
"""

import struct

from libc.stdint cimport INT64_MIN, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from streampipe.batch._dictionary cimport DictionaryBuilder
from streampipe.batch._spans cimport size_within
from streampipe.operators.tracking._answers cimport learn_answers, recall_answer
from streampipe.operators.tracking._backlog cimport (
    Backlog,
    Chunk,
    Piece,
    add_early,
    ahead,
    bytes_of,
    clear,
    covers,
    is_overfull,
)
from streampipe.operators.tracking._label cimport MAX_LABEL_SIZE, Label
from streampipe.operators.tracking._table cimport (
    CLOSED,
    EXPIRED,
    FINISHED,
    MAX_QUEUES,
    OPEN,
    REMEMBERED,
    REPLACED,
    WAITING,
    Ending,
    Entry,
    Sighting,
    Table,
)
from streampipe.operators.tracking._tcp cimport ACK, FIN, RST, SYN
from streampipe.packets._dns cimport spell
from streampipe.packets._openings cimport (
    INCOMPLETE,
    MAX_OPENING,
    NAMED,
    NAMELESS,
    Finding,
    Text,
    could_be_hello,
    could_be_request,
    join_records,
    name_in_hello,
    name_in_request,
)
from streampipe.packets._wire cimport net16

cdef enum:
    SILENT = 3  # the queue after the answers'
    TCP = 6  # a connection's tag is its protocol
    DNS_PORT = 53

# It starts as `Named` does.
cdef struct Naming:
    Entry entry
    Label name
    int64_t serial  # while its packets wait for the client to say a name, or 0
    uint32_t isn, start  # of the client's SYN, and of the opening that is being read
    uint8_t has_syn, is_reading, reader, is_final  # `reader` is the end that sends the opening
    uint8_t[2] has_finished

OPEN_SECONDS, CLOSED_SECONDS, ANSWER_SECONDS, SILENT_SECONDS = 300, 120, 3600, 3 * 3600
# The entry's place in `dump`, and the piece's sequence number and size.
STORED_PIECE = struct.Struct("<III")


cdef class Names(Table):
    cdef public int64_t serials
    cdef readonly Py_ssize_t held_bytes, unread
    cdef Py_ssize_t max_bytes
    cdef Backlog* backlogs
    cdef uint8_t[MAX_OPENING] stream, message
    cdef const uint16_t[::1] flags
    cdef const uint32_t[::1] seq
    cdef const uint8_t[::1] tcp_data, udp_data
    cdef const uint64_t[::1] tcp_spans, udp_spans
    cdef DictionaryBuilder texts
    cdef int32_t[::1] codes
    cdef int64_t[::1] waits, clocks

    def __init__(self, Py_ssize_t limit, max_bytes, max_jump):
        seconds = OPEN_SECONDS, CLOSED_SECONDS, ANSWER_SECONDS, SILENT_SECONDS
        roles = WAITING, REMEMBERED, FINISHED, FINISHED
        queues = [(timeout * 10**9, role) for timeout, role in zip(seconds, roles)]
        super().__init__(sizeof(Naming), limit, queues, max_jump)
        self.silent, self.max_bytes = True, max_bytes
        self.backlogs = <Backlog*>calloc(limit + MAX_QUEUES, sizeof(Backlog))
        if self.backlogs == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef size_t i
        for i in range(self.fresh if self.backlogs != NULL else 0):
            clear(&self.backlogs[i], &self.held_bytes)
        free(self.backlogs)

    def load_payloads(self, flags, seq, tcp, udp):
        """`tcp` and `udp` are the data and the spans of those payloads."""
        self.flags, self.seq = flags, seq
        (self.tcp_data, self.tcp_spans), (self.udp_data, self.udp_spans) = tcp, udp
        self.expect((flags, seq, tcp[1], udp[1]))

    def load_results(self, codes, waits, clocks):
        """`run` writes each row's name to `codes`, in the dictionary that this returns.

        Where a row's name is still to come, `waits` gets its connection's serial number, and in
        the row that ends the wait it gets minus that. Both kinds get the time in `clocks`.
        """
        self.codes, self.waits, self.clocks, self.texts = codes, waits, clocks, DictionaryBuilder()
        self.texts.code_of(<const uint8_t*>b"", 0)  # 0 stands for no name
        self.expect((codes, waits, clocks, self.flags))
        return self.texts

    def dump_pieces(self):
        cdef uint32_t number = self.entry_at(OPEN).newer
        cdef Piece* piece
        parts, place = [], 0
        while number != OPEN:
            piece = self.backlogs[number].early
            while piece != NULL:
                parts.append(STORED_PIECE.pack(place, piece.seq, piece.kept))
                parts.append(bytes_of(piece)[:piece.kept])
                piece = piece.following
            number, place = self.entry_at(number).newer, place + 1
        return b"".join(parts)

    def refill_pieces(self, bytes dumped not None):
        """Call it right after `refill`, which numbers the entries in the order of `dump`."""
        cdef Py_ssize_t at = 0, place
        cdef Chunk chunk = Chunk(NULL, 0, 0, 0, 0)
        while at + STORED_PIECE.size <= len(dumped):
            place, chunk.seq, chunk.size = STORED_PIECE.unpack_from(dumped, at)
            at += STORED_PIECE.size
            chunk.data, chunk.kept, at = <const uint8_t*>dumped + at, chunk.size, at + chunk.size
            if at > len(dumped) or place >= self.size:
                raise ValueError("a piece of an opening is impossible")
            if not is_overfull(&self.backlogs[MAX_QUEUES + place]):
                add_early(&self.backlogs[MAX_QUEUES + place], chunk, &self.held_bytes)
        if at != len(dumped):
            raise ValueError("a piece of an opening is cut short")

    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil:
        clear(&self.backlogs[number], &self.held_bytes)
        cdef bint is_named_connection = entry.key.tag == TCP and (<Naming*>entry).name.size
        return SILENT if ending == EXPIRED and entry.queue == OPEN and is_named_connection else 0

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef Naming* naming = <Naming*>entry
        cdef Py_ssize_t row = packet.row
        cdef bint is_tcp = packet.key.tag == TCP
        cdef Text payload = (
            text_at(self.tcp_data, self.tcp_spans[row]) if is_tcp
            else text_at(self.udp_data, self.udp_spans[row])
        )
        cdef uint16_t flags = self.flags[row] if is_tcp else 0
        if naming != NULL and flags & (SYN | ACK) == SYN:
            if naming.isn != self.seq[row]:
                self.end(packet.number, REPLACED)
                naming = NULL
        if naming == NULL:
            naming = begin(self, packet, flags)
        if naming != NULL:
            if is_tcp:
                follow(self, packet, naming, flags, payload)
            else:
                self.touch(packet, OPEN)
            if naming.name.size:
                self.codes[row] = self.texts.code_of(naming.name.text, naming.name.size)
        if self.src_port[row] == DNS_PORT:
            if not is_tcp:
                self.unread += not learn_answers(self, packet, payload)
            elif payload.size >= 2 and net16(payload.data) <= payload.size - 2:
                payload = Text(payload.data + 2, net16(payload.data))
                self.unread += not learn_answers(self, packet, payload)
        return True


cdef inline Text text_at(const uint8_t[::1] data, uint64_t span) noexcept nogil:
    cdef Py_ssize_t size = size_within(span, data.shape[0])
    return Text(&data[0] + (span >> 32 if size else 0), size)


cdef Naming* begin(Names self, Sighting* packet, uint16_t flags) noexcept nogil:
    """The entry for a new connection. UDP gets one only if it has a name."""
    cdef Label name  # a copy, since `add` may evict the answer
    recall_answer(self, packet, flags & (SYN | ACK) == SYN, &name)
    if not name.size and packet.key.tag != TCP:
        return NULL
    cdef Naming* naming = <Naming*>self.add(packet)
    memcpy(&naming.name, &name, 1 + name.size)
    naming.isn = self.seq[packet.row] - (flags & SYN == 0)
    if flags & (SYN | ACK) == SYN:
        naming.start = naming.isn + 1
        naming.has_syn, naming.is_reading, naming.reader = True, True, packet.flipped
        self.serials += 1
        naming.serial = self.serials
    return naming


# What the client says

cdef void follow(
    Names self, Sighting* packet, Naming* naming, uint16_t flags, Text payload
) noexcept nogil:
    cdef uint32_t seq = self.seq[packet.row] + (flags & SYN != 0)
    cdef bint closes = flags & RST or naming.entry.queue == CLOSED
    if payload.size and not (naming.is_final or closes):
        if starts_opening(packet, naming, seq, payload):
            stop_reading(self, packet, naming)
            naming.start, naming.is_reading, naming.reader = seq, True, packet.flipped
            if not naming.serial and not naming.name.size:
                self.serials += 1
                naming.serial = self.serials
        if naming.is_reading and packet.flipped == naming.reader:
            read_opening(self, packet, naming, seq, payload)
    naming.has_finished[packet.flipped] |= flags & FIN
    closes |= naming.has_finished[0] and naming.has_finished[1]
    if closes:
        stop_reading(self, packet, naming)
    if naming.serial:
        self.waits[packet.row] = naming.serial if naming.is_reading else -naming.serial
        self.clocks[packet.row] = packet.time if self.clock.time == INT64_MIN else self.clock.time
        naming.serial *= naming.is_reading != 0
    self.touch(packet, CLOSED if closes else OPEN)


cdef inline bint starts_opening(
    const Sighting* packet, const Naming* naming, uint32_t seq, Text payload
) noexcept nogil:
    """Any segment may, as after STARTTLS, or in a connection that began before the capture."""
    if payload.size < 6 or naming.is_reading and seq == naming.start:
        return False
    if could_be_hello(payload):
        return True
    if naming.has_syn and packet.flipped != naming.entry.flipped:
        return False
    # Inside a request, a header's value may well start a segment with a word in capitals.
    return could_be_request(payload) and not (
        naming.is_reading and <uint32_t>(seq - naming.start) < MAX_OPENING
    )


cdef inline void stop_reading(Names self, const Sighting* packet, Naming* naming) noexcept nogil:
    if naming.is_reading and self.backlogs[packet.number].early != NULL:
        self.unread += 1
        clear(&self.backlogs[packet.number], &self.held_bytes)
    naming.is_reading = False


cdef void read_opening(
    Names self, const Sighting* packet, Naming* naming, uint32_t seq, Text payload
) noexcept nogil:
    cdef Backlog* backlog = &self.backlogs[packet.number]
    cdef int32_t offset = ahead(seq, naming.start)
    if offset < 0:
        return
    if offset >= MAX_OPENING:
        stop_reading(self, packet, naming)
        return
    payload.size = min(payload.size, <Py_ssize_t>(MAX_OPENING - offset))
    cdef Chunk chunk = Chunk(payload.data, 0, seq, payload.size, payload.size)
    if offset or backlog.early != NULL or find_name(self, naming, payload) == INCOMPLETE:
        if covers(backlog, chunk):
            return
        add_early(backlog, chunk, &self.held_bytes)
        if find_name(self, naming, join_pieces(self, backlog, naming.start)) == INCOMPLETE:
            if is_overfull(backlog) or self.held_bytes > self.max_bytes:
                stop_reading(self, packet, naming)
            return
    clear(backlog, &self.held_bytes)
    naming.is_reading = False


cdef Text join_pieces(Names self, const Backlog* backlog, uint32_t start) noexcept nogil:
    """As much of the opening as has come with no gap."""
    cdef Piece* piece = backlog.early
    cdef Py_ssize_t offset, size = 0
    while piece != NULL:
        offset = <uint32_t>(piece.seq - start)
        if offset > size or offset + piece.kept > MAX_OPENING:
            break
        memcpy(&self.stream[offset], bytes_of(piece), piece.kept)
        size, piece = max(size, offset + piece.kept), piece.following
    return Text(&self.stream[0], size)


cdef Finding find_name(Names self, Naming* naming, Text opening) noexcept nogil:
    cdef Text name
    cdef Finding finding = NAMELESS if opening.size else INCOMPLETE
    if opening.size and could_be_hello(opening):
        opening = Text(&self.message[0], join_records(opening, self.message))
        finding = name_in_hello(opening, &name)
        naming.is_final = finding == NAMED  # the rest is encrypted
    elif opening.size and could_be_request(opening):
        finding = name_in_request(opening, &name)
    if finding == NAMED and not spell_host(name, &naming.name):
        self.unread += 1
    return finding


cdef bint spell_host(Text host, Label* name) noexcept nogil:
    """As a DNS name is spelled. False if that is too long."""
    cdef char[MAX_LABEL_SIZE + 4] text
    cdef Py_ssize_t i, size = 0
    if host.size and host.data[host.size - 1] == c".":
        host.size -= 1
    for i in range(host.size):
        text[size] = c"."
        size += 1 if host.data[i] == c"." else spell(host.data[i], True, &text[size])
        if size > MAX_LABEL_SIZE:
            return False
    if size:
        name.size = size
        memcpy(name.text, text, size)
    return True
