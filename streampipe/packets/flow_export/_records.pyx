"""The flow records of one batch of datagrams, as they are decoded."""

import numpy as np

from cpython.bytearray cimport PyByteArray_Resize
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

# Several times what a batch of real datagrams holds. A template of one byte could make far more.
cdef Py_ssize_t MAX_RECORDS = 1 << 20


cdef class Records:
    def __init__(self):
        self.rows = np.empty((64, WIDTH), np.uint64)
        self.frames = bytearray()

    cdef uint64_t* append(self, const uint64_t* start) except NULL:
        """A new record that begins as a copy of `start`. It is valid until the next one."""
        cdef uint64_t* record = self.spare
        cdef uint64_t[:, ::1] larger
        if self.count == MAX_RECORDS:
            self.overflow += 1
        else:
            if self.count == self.rows.shape[0]:
                larger = np.empty((4 * self.count, WIDTH), np.uint64)
                memcpy(&larger[0, 0], &self.rows[0, 0], self.count * sizeof(self.spare))
                self.rows = larger
            record = &self.rows[self.count, 0]
            self.count += 1
        memcpy(record, start, sizeof(self.spare))
        return record

    cdef int keep_frame(self, uint64_t* record, const uint8_t* data, Py_ssize_t size) except -1:
        """A copy, because a set that waited for its template is not in the batch's buffer."""
        cdef Py_ssize_t start = len(self.frames)
        PyByteArray_Resize(self.frames, start + size)
        memcpy(<char*>self.frames + start, data, size)
        put(record, FRAME, <uint64_t>start << 32 | size)
        return 0

    def take(self):
        """The records, which later ones overwrite; their frames; and how many found no room."""
        taken = np.asarray(self.rows)[:self.count], self.frames, self.overflow
        self.count = self.overflow = 0
        self.frames = bytearray()
        return taken
