cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe._event_clock cimport EventClock

# Why an entry was reported.
cpdef enum Ending:
    CONCLUDED  # by a packet of its own
    REPLACED  # by a new conversation between the same ends
    EXPIRED
    EVICTED
    FLUSHED

# The queues. Each has its own timeout.
cpdef enum Queue:
    OPEN
    CLOSED

cdef struct Key:
    uint64_t[4] addresses
    uint16_t[2] ports
    uint32_t tag

# What every kind of entry starts with. entries.py has the same layout for numpy.
cdef struct Entry:
    Key key
    int64_t touched  # the clock at its last packet, and in a report the time of the report
    int64_t seen  # the latest time on its own packets
    uint32_t older, newer, chained
    uint8_t queue, ending
    uint8_t flipped  # whether the key has the opener's end second

# One row of the input, on its way through the table.
cdef struct Sighting:
    Key key
    Py_ssize_t row
    int64_t time
    uint32_t hash, number  # `number` is its entry's, or 0
    bint flipped


cdef class Table:
    cdef readonly EventClock clock
    cdef readonly Py_ssize_t width, limit, size, evicted, used
    cdef public int64_t now, horizon, hold
    cdef bint directed
    cdef bint[2] reported
    cdef int64_t[2] timeouts
    cdef int64_t alarm
    cdef uint8_t[::1] entries, reports
    cdef uint32_t[::1] buckets
    cdef uint32_t mask  # of the buckets that are in use
    cdef uint32_t vacant, fresh  # the first of the entries that were freed, and of those never used
    cdef Py_ssize_t report_count

    cdef Py_ssize_t rows, row, observed
    cdef const int64_t[::1] times
    cdef const uint8_t[::1] chosen
    cdef const uint64_t[:, ::1] src, dst
    cdef const uint16_t[::1] src_port, dst_port
    cdef const uint32_t[::1] tag

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil
    cdef int expect(self, tuple columns) except -1

    @cython.final
    cdef Entry* add(self, Sighting* packet) noexcept nogil

    @cython.final
    cdef void touch(self, Sighting* packet, Queue queue) noexcept nogil

    @cython.final
    cdef void report(self, Entry* entry, Ending ending) noexcept nogil

    @cython.final
    cdef void end(self, uint32_t number, Ending ending) noexcept nogil
