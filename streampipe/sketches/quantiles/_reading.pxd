from libc.stdint cimport int64_t

from streampipe.sketches.quantiles._sorting cimport Chunk


cdef enum Kind:
    INT32
    UINT32
    INT64
    FLOAT32
    FLOAT64

# Values as the caller holds them.
cdef struct Values:
    const void* data
    const int64_t* weights  # or NULL
    Kind kind
    bint rounded  # they were integers too large for the floats that they now are

# How values are to be read, and what has been met so far.
cdef struct Reading:
    bint floats
    bint rounded
    int64_t nans
    int64_t weight


cdef class Input:
    cdef Values values
    cdef Py_ssize_t count
    cdef Py_buffer value_buffer
    cdef Py_buffer weight_buffer


cdef bint holds_floats(const Values* values, Py_ssize_t start, Py_ssize_t end) noexcept nogil
cdef void read_keys(
    const Values* values, Py_ssize_t start, Py_ssize_t end, Chunk* chunk, Reading* reading
) noexcept nogil
