"""Event time, as the records themselves tell it, with one wrong date doing no harm."""

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint64_t

# How many records in a row must agree before time jumps far ahead.
cdef int64_t CONFIRMATIONS = 64


cdef class EventClock:
    """`time` is the latest record's, except that a jump of over `max_jump` must be confirmed.

    It has no value until two records in a row are close together.
    """

    def __init__(self, uint64_t max_jump):
        self.max_jump = max_jump
        self.time = INT64_MIN

    cdef void observe(self, int64_t time, int64_t horizon) noexcept nogil:
        if self.time != INT64_MIN and within(self.time, max(self.time, time), self.max_jump):
            self.time, self.unconfirmed = max(self.time, time), 0
        else:
            self.observe_jump(time, horizon)

    cdef void observe_jump(self, int64_t time, int64_t horizon) noexcept nogil:
        cdef int64_t earlier = min(time, self.last_jump), later = max(time, self.last_jump)
        if self.time == INT64_MIN and self.unconfirmed and within(earlier, later, self.max_jump):
            self.time, self.unconfirmed = later, 0
            return
        self.earliest_jump = min(time, self.earliest_jump) if self.unconfirmed else time
        self.last_jump = time
        self.unconfirmed += 1
        if self.unconfirmed >= CONFIRMATIONS and self.earliest_jump <= horizon:
            self.time, self.unconfirmed = self.earliest_jump, 0

    def save(self):
        return [self.time, self.unconfirmed, self.earliest_jump, self.last_jump]

    def restore(self, state):
        self.time, self.unconfirmed, self.earliest_jump, self.last_jump = state

    def advance(self, const int64_t[::1] times, Py_ssize_t start, int64_t alarm, int64_t horizon):
        """Read times from `start`, up to the first that brings the clock to `alarm`.

        Returns its row, and the earliest and the latest of the times before it.
        """
        cdef Py_ssize_t row = start, rows = times.shape[0]
        cdef int64_t time, now = self.time, earliest = INT64_MAX, latest = INT64_MIN
        cdef uint64_t max_jump = self.max_jump
        cdef bint settled = now != INT64_MIN and not self.unconfirmed
        with nogil:
            while row < rows:
                time = times[row]
                if settled and within(now, max(now, time), max_jump):
                    now = max(now, time)
                else:
                    self.time = now
                    self.observe(time, horizon)
                    now = self.time
                    settled = now != INT64_MIN and not self.unconfirmed
                if now >= alarm:
                    break
                earliest, latest = min(earliest, time), max(latest, time)
                row += 1
        self.time = now
        return row, earliest, latest
