"""Event time, as the records themselves tell it, with one wrong date doing no harm."""

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint64_t

# How many records in a row must agree before time jumps far ahead.
cdef int64_t WITNESSES = 64


cdef class EventClock:
    """`time` is the latest record's, except that a jump of over `max_jump` needs witnesses.

    It has no value until two records in a row are close together.
    """

    def __init__(self, uint64_t max_jump):
        self.max_jump = max_jump
        self.time = INT64_MIN

    cdef void observe(self, int64_t time, int64_t horizon) noexcept nogil:
        if self.time != INT64_MIN and within(self.time, max(self.time, time), self.max_jump):
            self.time, self.suspects = max(self.time, time), 0
        else:
            self.doubt(time, horizon)

    cdef void doubt(self, int64_t time, int64_t horizon) noexcept nogil:
        cdef int64_t earlier = min(time, self.last_suspect), later = max(time, self.last_suspect)
        if self.time == INT64_MIN and self.suspects and within(earlier, later, self.max_jump):
            self.time, self.suspects = later, 0
            return
        self.earliest_suspect = min(time, self.earliest_suspect) if self.suspects else time
        self.last_suspect = time
        self.suspects += 1
        if self.suspects >= WITNESSES and self.earliest_suspect <= horizon:
            self.time, self.suspects = self.earliest_suspect, 0

    def save(self):
        return [self.time, self.suspects, self.earliest_suspect, self.last_suspect]

    def restore(self, state):
        self.time, self.suspects, self.earliest_suspect, self.last_suspect = state

    def advance(self, const int64_t[::1] times, Py_ssize_t start, int64_t alarm, int64_t horizon):
        """Read times from `start`, up to the first that brings the clock to `alarm`.

        Returns its row, and the earliest and the latest of the times before it.
        """
        cdef Py_ssize_t row = start, rows = times.shape[0]
        cdef int64_t time, now = self.time, earliest = INT64_MAX, latest = INT64_MIN
        cdef uint64_t max_jump = self.max_jump
        cdef bint settled = now != INT64_MIN and not self.suspects
        with nogil:
            while row < rows:
                time = times[row]
                if settled and within(now, max(now, time), max_jump):
                    now = max(now, time)
                else:
                    self.time = now
                    self.observe(time, horizon)
                    now = self.time
                    settled = now != INT64_MIN and not self.suspects
                if now >= alarm:
                    break
                earliest, latest = min(earliest, time), max(latest, time)
                row += 1
        self.time = now
        return row, earliest, latest
