from libc.stdint cimport int64_t


cdef struct Chunk:
    int64_t* keys
    int64_t* weights  # each at least 1, or NULL when all are 1
    Py_ssize_t count

cdef struct Item:
    int64_t key
    int64_t weight

cdef Py_ssize_t sort_distinct(Item* items, Item* spare, Py_ssize_t count) noexcept nogil
