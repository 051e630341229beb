from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.operators.tracking._backlog cimport Backlog
from streampipe.operators.tracking._table cimport Entry, Sighting, Table

# What a row holds, as `chosen` gives it to the table.
cpdef enum Carrier:
    NOTHING
    SEGMENT
    FRAGMENT

# What became of a row. Of several, the highest stands.
cpdef enum Fate:
    FILTERED
    MALFORMED
    UNPAIRED
    ABSORBED
    UNTIMED

cdef enum Arrival:
    IN_DATAGRAM
    IN_STREAM
    IN_FIRST_FRAGMENT  # only the start of the message
    IN_ALL_FRAGMENTS  # the whole of a message whose start came before

cdef enum:
    NO_MESSAGE = -1

# One direction of a connection, or one datagram in fragments.
cdef struct Direction:
    uint32_t first, next  # where the stream was joined and has got to; for fragments, their end
    uint16_t[2] ports  # of the first fragment's key
    uint8_t joined, flipped

cdef struct Stream:
    Entry entry
    Direction[2] directions


cdef class Reassembler(Table):
    cdef readonly Py_ssize_t held_bytes, gaps
    cdef Py_ssize_t max_bytes
    cdef Backlog* backlogs
    cdef uint8_t[::1] fates
    cdef const uint8_t[::1] udp_data, tcp_data, fragment_data, more_fragments
    cdef const uint64_t[::1] udp_spans, tcp_spans, fragment_spans
    cdef const uint32_t[::1] seq, ack, payload_length, fragment_id
    cdef const uint16_t[::1] flags, fragment_offset

    cdef Py_ssize_t message_size(self, const uint8_t* data, Py_ssize_t size) noexcept nogil
    cdef void take(
        self, const Sighting* packet, const uint8_t* data, Py_ssize_t size, Arrival arrival
    ) noexcept nogil


cdef inline void settle(uint8_t* fate, Fate outcome) noexcept nogil:
    fate[0] = max(fate[0], <uint8_t>outcome)
