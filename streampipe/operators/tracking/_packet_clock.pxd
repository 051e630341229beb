cimport cython
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint64_t

from streampipe._event_clock cimport EventClock

cdef extern from *:
    """
    #define NEAR_NANOSECONDS 1000000000LL
    #define FAR_NANOSECONDS 10000000000LL
    """
    const int64_t NEAR "NEAR_NANOSECONDS"  # a step of the clock that needs no second thought
    const int64_t FAR "FAR_NANOSECONDS"  # the most that a straggler is behind

cdef enum:
    STRAGGLERS_IN_A_ROW = 64


@cython.final
cdef class PacketClock(EventClock):
    cdef public int64_t latest, behind
    cdef public uint64_t lag
    cdef uint64_t near
    cdef bint trusting

    cdef bint weigh(self, int64_t time, int64_t following, int64_t horizon) noexcept nogil
    cdef void follow_behind(self, uint64_t distance) noexcept nogil


cdef inline int64_t later(int64_t time, int64_t by) noexcept nogil:
    return time + by if time < INT64_MAX - by else INT64_MAX


cdef inline bint is_near(PacketClock clock, int64_t time) noexcept nogil:
    if clock.unconfirmed or min(clock.time, time) == INT64_MIN:
        return False
    return <uint64_t>max(time, clock.time) - <uint64_t>min(time, clock.time) <= clock.near


cdef inline bint has_stepped_back(PacketClock clock) noexcept nogil:
    return clock.behind > STRAGGLERS_IN_A_ROW
