"""The clock that times a table's entries out. It never goes back, and one packet cannot rush it."""

cimport cython
from libc.stdint cimport INT64_MIN, int64_t, uint64_t

from streampipe._event_clock cimport EventClock, within

LEAP = NEAR
"""A step ahead of more than this is ignored if the next packet takes it back."""


@cython.final
cdef class PacketClock(EventClock):
    """`latest` is the last packet's time. `behind` counts the packets in a row that were far
    behind the clock. Once there are many, the clock keeps pace with them, `lag` ahead.
    """

    def __init__(self, uint64_t max_jump):
        super().__init__(max_jump)
        self.latest, self.near = INT64_MIN, min(<uint64_t>NEAR, max_jump)

    def save(self):
        return [*super().save(), self.latest, self.behind, self.lag]

    def restore(self, state):
        super().restore(state[:4])
        self.latest, self.behind, self.lag = state[4:] or (self.time, 0, 0)

    cdef bint weigh(self, int64_t time, int64_t following, int64_t horizon) noexcept nogil:
        """Take a time that is not near the clock. True if the clock has made a confirmed jump."""
        if time == INT64_MIN:
            return False
        if time > self.time and following != INT64_MIN and following < time and not self.trusting:
            if not within(following, time, NEAR) and within(following, time, self.max_jump):
                return False
        self.latest = time
        if time < self.time and not within(time, self.time, NEAR):
            self.follow_behind(<uint64_t>self.time - <uint64_t>time)
        else:
            self.behind = 0
        cdef int64_t before = self.time
        self.observe(time, horizon)
        if before == self.time:
            return False
        if before != INT64_MIN and within(before, self.time, self.max_jump):
            return False
        if within(self.time, time, self.max_jump):
            self.time = time
        return True

    cdef void follow_behind(self, uint64_t distance) noexcept nogil:
        if not self.behind or max(distance, self.lag) - min(distance, self.lag) > <uint64_t>FAR:
            self.behind, self.lag = 0, distance
        self.behind += self.behind <= STRAGGLERS_IN_A_ROW
        if not has_stepped_back(self):
            self.lag = min(self.lag, distance)
        elif distance < self.lag and not self.trusting:
            self.time = later(self.time, self.lag - distance)
