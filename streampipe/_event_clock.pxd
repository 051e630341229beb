from libc.stdint cimport int64_t, uint64_t


cdef inline bint within(int64_t earlier, int64_t later, uint64_t distance) noexcept nogil:
    return <uint64_t>later - <uint64_t>earlier <= distance


cdef class EventClock:
    cdef public int64_t time, unconfirmed, earliest_jump, last_jump
    cdef readonly uint64_t max_jump

    cdef void observe(self, int64_t time, int64_t horizon) noexcept nogil
    cdef void observe_jump(self, int64_t time, int64_t horizon) noexcept nogil
