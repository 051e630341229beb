# DNS answers in a table. An answer's key is the client, and the address that it was given.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from streampipe.operators.tracking._label cimport MAX_LABEL_SIZE, Label
from streampipe.operators.tracking._table cimport Entry, Sighting, Table
from streampipe.packets._dns cimport (
    HEADER,
    RESPONSE,
    Message,
    first_record,
    next_address,
    read,
    spell_name,
)
from streampipe.packets._openings cimport Text

cdef enum:
    ANSWERS = 2  # their queue
    ANSWER = 0x100  # their tag

cdef struct Named:
    Entry entry
    Label name


cdef inline Sighting answer_for(
    const Sighting* packet, const void* client, const void* address
) noexcept nogil:
    cdef Sighting answer = packet[0]
    memcpy(&answer.key.addresses[0], client, 16)
    memcpy(&answer.key.addresses[2], address, 16)
    answer.key.ports[0], answer.key.ports[1], answer.key.tag = 0, 0, ANSWER
    return answer


cdef inline bint learn_answers(Table table, const Sighting* packet, Text response) noexcept nogil:
    """Each address gets the name that was asked for, not an alias. False if it is too long."""
    cdef Message message
    cdef char[4 * MAX_LABEL_SIZE] text
    cdef uint8_t[16] address
    cdef Sighting answer
    cdef Named* known
    if not (read(response.data, response.size, &message) and message.flags & RESPONSE):
        return True
    if message.rcode or message.name_size <= 1 or not message.answers:
        return True
    cdef Py_ssize_t size = spell_name(response.data + HEADER, message.name_size, 255, True, text)
    cdef Py_ssize_t at = first_record(response.data, response.size), left = message.answers
    if size > MAX_LABEL_SIZE:
        return False
    while next_address(response.data, response.size, &at, &left, address):
        answer = answer_for(packet, &table.dst[packet.row, 0], address)
        known = <Named*>table.look_up(&answer)
        if known == NULL:
            known = <Named*>table.add(&answer)
        table.touch(&answer, ANSWERS)
        known.name.size = size
        memcpy(known.name.text, text, size)
    return True


cdef inline void recall_answer(
    Table table, const Sighting* packet, bint from_client, Label* name
) noexcept nogil:
    """Unless the packet is known to be `from_client`, either end may have been given the other."""
    cdef const uint64_t* src = &table.src[packet.row, 0]
    cdef const uint64_t* dst = &table.dst[packet.row, 0]
    cdef Sighting answer = answer_for(packet, src, dst)
    cdef Named* known = <Named*>table.look_up(&answer)
    if known == NULL and not from_client:
        answer = answer_for(packet, dst, src)
        known = <Named*>table.look_up(&answer)
    name.size = 0
    if known != NULL:
        memcpy(name, &known.name, 1 + known.name.size)
