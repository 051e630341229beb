from libc.stdint cimport int64_t, uint8_t

from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport Scratch, Summary


cdef enum:
    MAX_SPAN = 1 << 16

# The weight of every integer from `least` on.
cdef struct Tally:
    int64_t least
    Py_ssize_t span
    int64_t* weights

# A packed summary of integers that has lost none, and how far its keys reach.
cdef struct Narrow:
    const uint8_t* packed
    Py_ssize_t packed_bytes
    Py_ssize_t entry_count
    Py_ssize_t span

cdef int count_if_narrow(
    const Chunk* chunk, const Narrow* parts, Py_ssize_t part_count, Tally* out, Scratch* scratch
) except -1 nogil
cdef int join_equal_keys(Chunk* chunk, Scratch* scratch) except -1 nogil
cdef int as_entries(const Tally* tally, Summary* out) except -1 nogil
cdef int as_packed(const Tally* tally, Narrow* out, Scratch* scratch) except -1 nogil
