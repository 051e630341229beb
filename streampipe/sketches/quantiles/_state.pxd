from libc.stdint cimport int64_t, uint8_t

from streampipe.sketches.quantiles._reading cimport Values
from streampipe.sketches.quantiles._shared cimport Plan, Workspace


cdef class State:
    cdef Plan plan
    cdef uint8_t* block  # the packed summary, padded to 8 bytes, and then the waiting values
    cdef int64_t total
    cdef int64_t records
    cdef int64_t nans
    cdef int capacity
    cdef int packed_bytes
    cdef int entry_count
    cdef int waiting
    cdef uint8_t floats
    cdef uint8_t rounded
    cdef uint8_t weighted  # each waiting key is followed by its weight
    cdef uint8_t busy

    cdef int64_t* waiting_words(self) noexcept nogil
    cdef Py_ssize_t waiting_limit(self, Py_ssize_t packed_bytes) noexcept
    cdef int resize(self, Py_ssize_t packed_bytes, Py_ssize_t words) except -1
    cdef int take_turn(self) except -1
    cdef int add(self, Values values, Py_ssize_t start, Py_ssize_t end) except -1
    cdef int fold_in(self, Values values, Py_ssize_t start, Py_ssize_t end, bint floats) except -1
    cdef int view(self, Workspace space) except -1
    cdef int keep(self, Workspace space) except -1
