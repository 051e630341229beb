"""Finds the DNS messages in packets, and pairs each query with its response.

A key's tag is the message's id, with a bit for TCP. A query whose response has come only as a first
fragment is closed: it waits a little for the rest.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy

from streampipe.batch._spans cimport size_within
from streampipe.operators.tracking._reassembly cimport (
    ABSORBED,
    IN_ALL_FRAGMENTS,
    IN_DATAGRAM,
    IN_FIRST_FRAGMENT,
    IN_STREAM,
    MALFORMED,
    NO_MESSAGE,
    UNPAIRED,
    Arrival,
    Reassembler,
    settle,
)
from streampipe.operators.tracking._table cimport (
    CLOSED,
    CONCLUDED,
    FINISHED,
    OPEN,
    REPLACED,
    WAITING,
    Entry,
    Sighting,
    Table,
    is_echo,
)
from streampipe.packets._dns cimport (
    HEADER,
    RESPONSE,
    TRUNCATED,
    Message,
    Question,
    could_be_header,
    read,
)
from streampipe.packets._wire cimport net16

cpdef enum:
    OVER_TCP = 0x10000
    WAS_TRUNCATED = 0x8000

FRAGMENT_NANOSECONDS = 10**9

cdef struct Query:
    Entry entry
    int64_t asked, answered
    uint32_t retransmits
    uint16_t outcome  # the response's code, and WAS_TRUNCATED
    uint16_t answers
    Question question

cdef struct Sighted:
    Sighting packet
    Message message
    Py_ssize_t name  # its offset in `names`
    Arrival arrival


cdef inline bint make_room(void** items, Py_ssize_t* room, Py_ssize_t size) noexcept nogil:
    if size <= room[0]:
        return True
    cdef void* larger = realloc(items[0], 2 * size)
    if larger != NULL:
        items[0], room[0] = larger, 2 * size
    return larger != NULL


cdef class Messages(Reassembler):
    """`run` lists the messages in segments and fragments, for `Queries` to read."""

    cdef Sighted* found
    cdef uint8_t* names
    cdef Py_ssize_t count, room, names_size, names_room

    def __dealloc__(self):
        free(self.found)
        free(self.names)

    def run(self):
        self.count = self.names_size = 0
        return super().run()

    cdef Py_ssize_t message_size(self, const uint8_t* data, Py_ssize_t size) noexcept nogil:
        """Over TCP each message follows its length (RFC 7766)."""
        if size < 2 + HEADER:
            return 0 if size < 2 or net16(data) >= HEADER else NO_MESSAGE
        return 2 + net16(data) if could_be_header(data + 2, net16(data)) else NO_MESSAGE

    cdef void take(
        self, const Sighting* packet, const uint8_t* data, Py_ssize_t size, Arrival arrival
    ) noexcept nogil:
        cdef Message message
        if arrival == IN_STREAM and size >= 2:
            data, size = data + 2, size - 2
        if not (
            read(data, size, &message)
            and make_room(<void**>&self.found, &self.room, (self.count + 1) * sizeof(Sighted))
            and make_room(<void**>&self.names, &self.names_room, self.names_size + 256)
        ):
            settle(&self.fates[packet.row], MALFORMED)
            return
        cdef Sighted* sighted = &self.found[self.count]
        sighted[0] = Sighted(packet[0], message, self.names_size, arrival)
        sighted.packet.key.tag = message.id | (OVER_TCP if arrival == IN_STREAM else 0)
        sighted.packet.item = packet.row + self.count
        memcpy(self.names + self.names_size, data + HEADER, message.name_size)
        self.count, self.names_size = self.count + 1, self.names_size + message.name_size


cdef inline uint8_t folded(uint8_t byte) noexcept nogil:
    return byte | 0x20 if c"A" <= byte <= c"Z" else byte


cdef inline bint same(
    const Question* question, const Message* message, const uint8_t* name
) noexcept nogil:
    cdef Py_ssize_t i
    if question.type != message.type or question.size != message.name_size:
        return False
    if memcmp(question.name, name, question.size):
        for i in range(question.size):
            if folded(question.name[i]) != folded(name[i]):
                return False
    return True


cdef class Queries(Table):
    """Its items are the rows, which are chosen if they are whole datagrams. Before each row come
    the reassembled messages that it brought to light.
    """

    cdef Messages messages
    cdef Py_ssize_t passed  # the reassembled messages before the items in hand
    cdef bint in_datagrams  # whether those items are rows
    cdef const uint8_t[::1] data
    cdef const uint64_t[::1] spans

    def __init__(self, limit, timeout, max_jump):
        queues = [(timeout, WAITING), (min(timeout, FRAGMENT_NANOSECONDS), FINISHED)]
        super().__init__(sizeof(Query), limit, queues, max_jump)

    def load_messages(self, Messages messages not None, data, spans):
        """`messages` has run over the same rows. `data` and `spans` are the UDP payloads."""
        self.messages, self.data, self.spans, self.passed = messages, data, spans, 0
        self.expect((spans, messages.fates))
        self.items += messages.count

    cdef Py_ssize_t filled(self, const Entry* entry) noexcept nogil:
        cdef const Question* question = &(<const Query*>entry).question
        return question.name + question.size - <const uint8_t*>entry

    cdef Py_ssize_t look_ahead(self, Sighting* packets, Py_ssize_t* stop) noexcept nogil:
        cdef const Sighted* found = self.messages.found
        while self.passed < self.messages.count and found[self.passed].packet.item < self.item:
            self.passed += 1
        cdef Py_ssize_t i, count, row = self.item - self.passed, end = self.rows
        if self.passed < self.messages.count:
            end = found[self.passed].packet.row
        self.in_datagrams = row < end
        if not self.in_datagrams:
            packets[0], stop[0] = found[self.passed].packet, self.item + 1
            return 1
        count = self.sight_rows(packets, row, end, stop)
        stop[0] += self.passed
        for i in range(count):
            packets[i].item += self.passed
            if size_within(self.spans[packets[i].row], self.data.shape[0]) >= HEADER:
                packets[i].key.tag = net16(&self.data[self.spans[packets[i].row] >> 32])
        return count

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef uint64_t span = self.spans[packet.row]
        cdef const uint8_t* name = &self.data[0] + (span >> 32) + HEADER
        cdef Arrival arrival = IN_DATAGRAM
        cdef Message message
        cdef const Sighted* sighted = self.messages.found + self.passed
        if not self.in_datagrams:
            message, arrival = sighted.message, sighted.arrival
            name = self.messages.names + sighted.name
        elif not read(name - HEADER, size_within(span, self.data.shape[0]), &message):
            settle(&self.messages.fates[packet.row], MALFORMED)
            return False
        cdef bint used = True
        if message.flags & RESPONSE:
            used = entry != NULL and self.answer(packet, <Query*>entry, &message, name, arrival)
        elif arrival != IN_ALL_FRAGMENTS:
            self.ask(packet, <Query*>entry, &message, name)
        settle(&self.messages.fates[packet.row], ABSORBED if used else UNPAIRED)
        return used

    cdef inline void ask(
        self, Sighting* packet, Query* query, const Message* message, const uint8_t* name
    ) noexcept nogil:
        if query != NULL:
            if packet.flipped == query.entry.flipped and same(&query.question, message, name):
                query.retransmits += not is_echo(packet.time, query.entry.seen)
                self.touch(packet, query.entry.queue)
                return
            self.end(packet.number, REPLACED)
        query = <Query*>self.add(packet)
        query.asked = packet.time
        query.question.type, query.question.size = message.type, message.name_size
        memcpy(query.question.name, name, message.name_size)

    cdef inline bint answer(
        self,
        Sighting* packet,
        Query* query,
        const Message* message,
        const uint8_t* name,
        Arrival arrival,
    ) noexcept nogil:
        if packet.flipped == query.entry.flipped:
            return False
        # A server that cannot read a query may leave the question out of its response.
        if message.name_size and not same(&query.question, message, name):
            return False
        query.answered, query.answers = packet.time, message.answers
        query.outcome = message.rcode | (WAS_TRUNCATED if message.flags & TRUNCATED else 0)
        self.touch(packet, CLOSED if arrival == IN_FIRST_FRAGMENT else OPEN)
        if arrival != IN_FIRST_FRAGMENT:
            self.end(packet.number, CONCLUDED)
        return True
