"""Pairs each DNS query with its response. The key's tag is the message's id."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from streampipe.packets._dns cimport RESPONSE, Message, Question
from streampipe.operators.tracking._table cimport CONCLUDED, OPEN, REPLACED, Entry, Sighting, Table

cdef struct Query:
    Entry entry
    int64_t asked, answered
    uint32_t retransmits
    uint16_t flags, answers  # the response's
    Question question


cdef inline uint8_t folded(uint8_t byte) noexcept nogil:
    return byte | 0x20 if c"A" <= byte <= c"Z" else byte


cdef inline bint same(const Question* first, const Question* second) noexcept nogil:
    cdef Py_ssize_t i
    if first.type != second.type or first.size != second.size:
        return False
    for i in range(first.size):
        if folded(first.name[i]) != folded(second.name[i]):
            return False
    return True


cdef class Queries(Table):
    cdef const uint8_t[::1] messages
    cdef const uint32_t[::1] message_of

    def __init__(self, limit, timeout, max_jump):
        super().__init__(sizeof(Query), limit, (timeout, timeout), max_jump)

    def load_messages(self, messages, message_of):
        """`message_of` has each row's place in `messages`."""
        self.messages, self.message_of = messages, message_of
        self.expect((message_of,))

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        cdef size_t place = self.message_of[packet.row]
        if place >= self.messages.shape[0] // sizeof(Message):
            return False
        cdef const Message* message = <const Message*>&self.messages[0] + place
        if message.flags & RESPONSE:
            return entry != NULL and self.answer(packet, <Query*>entry, message)
        self.ask(packet, <Query*>entry, message)
        return True

    cdef inline void ask(
        self, Sighting* packet, Query* query, const Message* message
    ) noexcept nogil:
        if query != NULL:
            if packet.flipped == query.entry.flipped and same(&query.question, &message.question):
                query.retransmits += 1
                self.touch(packet, OPEN)
                return
            self.end(packet.number, REPLACED)
        query = <Query*>self.add(packet)
        query.asked, query.question = packet.time, message.question

    cdef inline bint answer(
        self, Sighting* packet, Query* query, const Message* message
    ) noexcept nogil:
        if packet.flipped == query.entry.flipped:
            return False
        # A server that cannot read a query may leave the question out of its response.
        if message.question.size and not same(&query.question, &message.question):
            return False
        query.answered, query.flags, query.answers = packet.time, message.flags, message.answers
        self.touch(packet, OPEN)
        self.end(packet.number, CONCLUDED)
        return True
