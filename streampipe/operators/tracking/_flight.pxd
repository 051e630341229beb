# The segments that one end has lately sent, in order of sequence number.

from libc.stdint cimport int64_t, uint16_t, uint32_t
from libc.stdlib cimport free, realloc
from libc.string cimport memmove, memset

from streampipe.operators.tracking._backlog cimport ahead
from streampipe.operators.tracking._table cimport Table, is_echo

cdef enum:
    MIN_ROOM = 4  # every flight may have this much, whatever the others hold
    MAX_ROOM = 8192

cdef packed struct Segment:
    int64_t time  # of the latest time that it was sent
    uint32_t seq, end
    uint16_t ip_id

cdef struct Flight:
    Segment* segments
    uint16_t count, room
    uint16_t acked  # how many. They stay a moment, so that a second copy is known for one.


cdef class Flights(Table):
    cdef Flight* flights  # two for each entry, by its number
    cdef Py_ssize_t spare


cdef inline bint resize(Flight* flight, uint16_t room, Py_ssize_t* spare) noexcept nogil:
    """`spare` is the room, above `MIN_ROOM` each, that is left for all flights."""
    cdef Py_ssize_t more = room - max(flight.room, <uint16_t>MIN_ROOM)
    if more > spare[0]:
        return False
    cdef void* moved = realloc(flight.segments, room * sizeof(Segment))
    if moved != NULL:
        flight.segments, flight.room, spare[0] = <Segment*>moved, room, spare[0] - more
    return moved != NULL


cdef inline void release(Flight* flight, Py_ssize_t* spare) noexcept nogil:
    spare[0] += max(flight.room - MIN_ROOM, 0)
    free(flight.segments)
    memset(flight, 0, sizeof(Flight))


cdef inline void drop_first(Flight* flight, uint16_t count) noexcept nogil:
    flight.count, flight.acked = flight.count - count, max(flight.acked - count, 0)
    memmove(flight.segments, flight.segments + count, flight.count * sizeof(Segment))


cdef inline bint make_room(Flight* flight, int64_t now, Py_ssize_t* spare) noexcept nogil:
    if flight.count < flight.room:
        return True
    if not flight.room:
        return resize(flight, MIN_ROOM, spare)
    cdef uint16_t old = 0
    while old < flight.acked and not is_echo(now, flight.segments[old].time):
        old += 1
    if 2 * old < flight.room:
        if 2 * flight.room <= MAX_ROOM and resize(flight, 2 * flight.room, spare):
            return True
        old = flight.acked if 8 * flight.acked >= flight.room else 0
    if old:
        drop_first(flight, old)
    if 8 * flight.count < flight.room and flight.room >= 4 * MIN_ROOM:
        resize(flight, flight.room // 2, spare)
    return flight.count < flight.room


cdef inline uint16_t first_past(const Flight* flight, uint32_t seq) noexcept nogil:
    """The place of the first segment that ends after `seq`, or `count`."""
    cdef uint16_t middle, low = 0, high = flight.count
    if not high or ahead(flight.segments[high - 1].end, seq) <= 0:
        return high
    while low < high:
        middle = (low + high) // 2
        if ahead(flight.segments[middle].end, seq) > 0:
            high = middle
        else:
            low = middle + 1
    return low


cdef inline bint insert(Flight* flight, Segment segment, Py_ssize_t* spare) noexcept nogil:
    if not make_room(flight, segment.time, spare):
        return False
    cdef uint16_t place = first_past(flight, segment.end)
    cdef Segment* at = flight.segments + place
    if place < flight.count:
        memmove(at + 1, at, (flight.count - place) * sizeof(Segment))
    at[0] = segment
    flight.count, flight.acked = flight.count + 1, flight.acked + (place < flight.acked)
    return True
