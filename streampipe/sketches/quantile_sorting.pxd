from libc.stdint cimport int64_t


cdef struct Item:
    int64_t key
    int64_t weight

cdef Py_ssize_t sort_distinct(Item* items, Item* spare, Py_ssize_t count) noexcept nogil
