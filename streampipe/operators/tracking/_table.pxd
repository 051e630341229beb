cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.operators.tracking._packet_clock cimport PacketClock

# Why an entry was reported.
cpdef enum Ending:
    CONCLUDED  # by a packet of its own
    REPLACED  # by a new conversation between the same ends
    EXPIRED
    EVICTED
    FLUSHED

# Every table has these two queues, and may have more. Each has its own timeout and `Role`.
cpdef enum Queue:
    OPEN
    CLOSED

# What a queue's entries are, in the order in which a full table evicts them.
cpdef enum Role:
    REMEMBERED  # already reported, and kept only to make sense of later packets
    FINISHED
    WAITING

cdef enum:
    MAX_QUEUES = 8  # the first entries are the queues' anchors, so 0 can also mean "none"
    AHEAD = 512  # the most packets that `look_ahead` gives
    ECHO_NANOSECONDS = 1_000_000

cdef struct Key:
    uint64_t[4] addresses
    uint16_t[2] ports
    uint32_t tag
    uint64_t tenant  # or 0

# What every kind of entry starts with. entries.py has the same layout for numpy.
cdef struct Entry:
    Key key
    int64_t touched  # the clock at its last packet, and in a report the time of the report
    int64_t seen  # the latest time on its own packets
    uint32_t older, newer, chained
    uint8_t queue, ending
    uint8_t flipped  # whether the key has the opener's end second. A report's key never has.
    uint8_t any_tenant  # it was stored by a release whose keys had no tenant

# One row of the input, on its way through the table.
cdef struct Sighting:
    Key key
    Py_ssize_t row
    Py_ssize_t item  # its place among what the table reads: its row, unless a row has several
    int64_t time
    uint32_t hash, number  # `number` is its entry's, or 0
    bint flipped


cdef inline bint is_echo(int64_t time, int64_t first) noexcept nogil:
    """Whether a copy is too soon for a retransmission, and so is the capture's, as on a mirror."""
    return <uint64_t>time - <uint64_t>first + ECHO_NANOSECONDS < 2 * ECHO_NANOSECONDS


cdef class Table:
    cdef readonly PacketClock clock
    cdef readonly Py_ssize_t width, limit, size, evicted, used
    cdef public int64_t now, horizon, hold, following
    cdef bint directed, silent, has_any_tenant
    cdef uint32_t queues
    cdef uint8_t[MAX_QUEUES] roles
    cdef int64_t[MAX_QUEUES] timeouts
    cdef int64_t alarm, packet_time
    cdef uint64_t patience  # a packet this far before its entry's last is still one of its own
    cdef uint8_t[::1] entries, reports
    cdef uint32_t[::1] buckets
    cdef uint32_t mask  # of the buckets that are in use
    cdef uint32_t vacant, fresh  # the first of the entries that were freed, and of those never used
    cdef Py_ssize_t report_count

    cdef Py_ssize_t rows, items, item, observed
    cdef const int64_t[::1] times
    cdef const uint8_t[::1] chosen
    cdef const uint64_t[:, ::1] src, dst
    cdef const uint16_t[::1] src_port, dst_port
    cdef const uint32_t[::1] tag
    cdef const uint64_t[::1] tenant

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil
    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil
    cdef Py_ssize_t look_ahead(self, Sighting* packets, Py_ssize_t* stop) noexcept nogil
    cdef Py_ssize_t filled(self, const Entry* entry) noexcept nogil
    cdef int expect(self, tuple columns) except -1

    @cython.final
    cdef Py_ssize_t sight_rows(
        self, Sighting* packets, Py_ssize_t row, Py_ssize_t end, Py_ssize_t* stop
    ) noexcept nogil

    @cython.final
    cdef Entry* look_up(self, Sighting* packet) noexcept nogil

    @cython.final
    cdef Entry* entry_at(self, uint32_t number) noexcept nogil

    @cython.final
    cdef uint32_t oldest(self) noexcept nogil

    @cython.final
    cdef Entry* add(self, Sighting* packet) noexcept nogil

    @cython.final
    cdef void touch(self, Sighting* packet, uint8_t queue) noexcept nogil

    @cython.final
    cdef void report(self, Entry* entry, Ending ending) noexcept nogil

    @cython.final
    cdef void end(self, uint32_t number, Ending ending) noexcept nogil
