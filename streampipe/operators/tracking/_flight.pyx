"""A table that keeps a `Flight` for each end of each entry in its first two queues."""

import struct

from libc.stdint cimport uint32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from streampipe.operators.tracking._table cimport CLOSED, MAX_QUEUES, OPEN, Table

# Twice the entry's place in `dump` plus the end, and then the `Flight`.
STORED_FLIGHT = struct.Struct("<IHHH")


cdef class Flights(Table):
    def __init__(self, width, Py_ssize_t limit, queues, max_jump, max_segments):
        super().__init__(width, limit, queues, max_jump)
        self.spare = max_segments
        self.flights = <Flight*>calloc(2 * (limit + MAX_QUEUES), sizeof(Flight))
        if self.flights == NULL:
            raise MemoryError

    def __dealloc__(self):
        cdef size_t i
        for i in range(2 * <size_t>self.fresh if self.flights != NULL else 0):
            free(self.flights[i].segments)
        free(self.flights)

    def dump_flights(self):
        cdef uint32_t queue, number
        cdef Flight* flight
        parts, place = [], 0
        for queue in (OPEN, CLOSED):
            number = self.entry_at(queue).newer
            while number != queue:
                for side in range(2):
                    flight = &self.flights[2 * number + side]
                    if flight.room:
                        head = 2 * place + side, flight.count, flight.room, flight.acked
                        parts.append(STORED_FLIGHT.pack(*head))
                        parts.append((<char*>flight.segments)[:flight.count * sizeof(Segment)])
                number, place = self.entry_at(number).newer, place + 1
        return b"".join(parts)

    def refill_flights(self, bytes dumped not None):
        """Call it right after `refill`, which numbers the entries in the order of `dump`."""
        cdef Py_ssize_t at = 0, place, count, room, acked, size
        cdef Flight* flight
        while at + STORED_FLIGHT.size <= len(dumped):
            place, count, room, acked = STORED_FLIGHT.unpack_from(dumped, at)
            size = count * sizeof(Segment)
            at += STORED_FLIGHT.size + size
            if at > len(dumped) or not (acked <= count <= room and MIN_ROOM <= room <= MAX_ROOM):
                raise ValueError("the segments of a connection are impossible")
            if place < 2 * self.size:  # or a lower cap has left its entry out
                flight = &self.flights[2 * MAX_QUEUES + place]
                if resize(flight, room, &self.spare):
                    memcpy(flight.segments, <const char*>dumped + at - size, size)
                    flight.count, flight.acked = count, acked
        if at != len(dumped):
            raise ValueError("the segments of a connection are cut short")
