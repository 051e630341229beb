from libc.stdint cimport int64_t

from streampipe.sketches.quantiles._summary cimport Scratch, Summary


cdef struct Chunk:
    int64_t* keys
    int64_t* weights  # each at least 1, or NULL when all are 1
    Py_ssize_t count

cdef struct Item:
    int64_t key
    int64_t weight

cdef Py_ssize_t sort_distinct(Item* items, Item* spare, Py_ssize_t count) noexcept nogil
cdef int tally(Chunk* chunk, Scratch* scratch) except -1 nogil
cdef int tally_exactly(
    const Summary* old, const Chunk* chunk, Summary* out, Scratch* scratch
) except -1 nogil
