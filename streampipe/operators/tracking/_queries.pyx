"""Finds the DNS messages in packets, and pairs each query with its response.

A key's tag is the message's id, with a bit for TCP. A query whose response has come only as a first
fragment is closed: it waits a little for the rest.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy

from streampipe.operators.tracking._reassembly cimport (
    ABSORBED,
    IN_ALL_FRAGMENTS,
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
    AHEAD,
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
from streampipe.packets._dns cimport HEADER, RESPONSE, Message, Question, could_be_header, read
from streampipe.packets._wire cimport net16

cpdef enum:
    OVER_TCP = 0x10000

FRAGMENT_NANOSECONDS = 10**9

cdef struct Query:
    Entry entry
    int64_t asked, answered
    uint32_t retransmits
    uint16_t flags, answers  # the response's
    Question question
    uint8_t extended_rcode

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
    """`run` lists the messages of the loaded batch, for `Queries` to read."""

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
        sighted.packet.item = self.count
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
    cdef Messages messages

    def __init__(self, limit, timeout, max_jump):
        queues = [(timeout, WAITING), (min(timeout, FRAGMENT_NANOSECONDS), FINISHED)]
        super().__init__(sizeof(Query), limit, queues, max_jump)

    def load_messages(self, Messages messages not None):
        """In place of `load`, once `messages` has run."""
        self.messages, self.times = messages, messages.times
        self.rows, self.items = messages.rows, messages.count
        self.item = self.observed = self.used = 0

    cdef Py_ssize_t look_ahead(self, Sighting* packets, Py_ssize_t* stop) noexcept nogil:
        cdef Py_ssize_t i, count = min(self.items - self.item, AHEAD)
        for i in range(count):
            packets[i] = self.messages.found[self.item + i].packet
        stop[0] = self.item + count
        return count

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef const Sighted* sighted = &self.messages.found[packet.item]
        cdef const uint8_t* name = self.messages.names + sighted.name
        cdef bint used = True
        if sighted.message.flags & RESPONSE:
            used = entry != NULL and self.answer(packet, <Query*>entry, sighted, name)
        elif sighted.arrival != IN_ALL_FRAGMENTS:
            self.ask(packet, <Query*>entry, &sighted.message, name)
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
        self, Sighting* packet, Query* query, const Sighted* sighted, const uint8_t* name
    ) noexcept nogil:
        cdef const Message* message = &sighted.message
        if packet.flipped == query.entry.flipped:
            return False
        # A server that cannot read a query may leave the question out of its response.
        if message.name_size and not same(&query.question, message, name):
            return False
        query.answered, query.flags, query.answers = packet.time, message.flags, message.answers
        query.extended_rcode = message.extended_rcode
        self.touch(packet, CLOSED if sighted.arrival == IN_FIRST_FRAGMENT else OPEN)
        if sighted.arrival != IN_FIRST_FRAGMENT:
            self.end(packet.number, CONCLUDED)
        return True
