from libc.stdint cimport uint64_t


cdef class Totals:
    cdef object flows
    cdef Py_ssize_t limit
    cdef public Py_ssize_t evicted, stale

    cdef int to_deltas(self, uint64_t* record, uint64_t port) except -1
    cdef int remember(self, key, bytes flow) except -1
