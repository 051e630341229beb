"""The records of an `Inbox`.

It needs no lock. Between reading and changing the state, no method runs Python code or makes an
object that could start the garbage collector, so the GIL cannot pass to another thread there.
"""

from cpython.time cimport time_ns
from libc.stdint cimport int64_t


cdef class Buffer:
    cdef readonly Py_ssize_t capacity, shed
    cdef readonly bint closed
    cdef list records, times
    cdef Py_ssize_t unreported
    cdef int64_t first_shed, last_shed

    def __cinit__(self):
        self.records, self.times = [], []

    def __init__(self, Py_ssize_t capacity):
        self.capacity = capacity

    def put(self, record):
        """Add a dict, a dataclass, a named tuple or a number, and say whether there was room.

        A dict is copied, but not what is nested in it. Change nothing else after putting it.
        """
        if type(record) is dict:
            record = (<dict>record).copy()
        if len(self.records) < self.capacity and not self.closed:
            self.times.append(time_ns())
            self.records.append(record)
            return True
        self.shed += 1
        if not self.closed:
            self.last_shed = time_ns()
            if not self.unreported:
                self.first_shed = self.last_shed
            self.unreported += 1
        return False

    def close(self):
        """End the stream after the records that are waiting. Any thread may call it."""
        self.closed = True

    @property
    def waiting(self):
        """How many records it holds."""
        return len(self.records)

    def _take(self, Py_ssize_t most):
        """Only one thread takes. Others only append, which leaves the first records in place."""
        cdef Py_ssize_t count = min(most, len(self.records))
        records, times = self.records[:count], self.times[:count]
        del self.records[:count], self.times[:count]
        cdef Py_ssize_t shed = self.unreported
        cdef int64_t first = self.first_shed, last = self.last_shed
        self.unreported = 0
        return records, times, shed, first, last
