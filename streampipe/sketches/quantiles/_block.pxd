from libc.stdint cimport int32_t, int64_t, uint8_t

from streampipe.sketches.quantiles._buffer cimport Form
from streampipe.sketches.quantiles._reading cimport Values
from streampipe.sketches.quantiles._shared cimport Plan, Unpacked, Workspace
from streampipe.sketches.quantiles._sorting cimport Chunk


# All zeros is an empty sketch.
cdef struct Sketch:
    uint8_t* block  # the packed summary and grid, padded to 8 bytes, and then the buffer
    int64_t total
    int64_t records
    int64_t nans
    int32_t packed_bytes
    int32_t entry_count
    int32_t span  # of the entries, if they are exact integers from a narrow range, or else 0
    int32_t waiting  # values in the buffer
    Form form  # of those
    uint8_t floats
    uint8_t rounded

cdef enum:
    LONG_UPDATE = 1 << 12  # for fewer values, reacquiring the GIL could cost more than the work

cdef bint fits(const Sketch* sketch, Plan plan) noexcept nogil
cdef Py_ssize_t block_size(const Sketch* sketch, Plan plan) noexcept nogil
cdef int reshape(Sketch* sketch, Sketch shape, Plan plan) except -1 nogil
cdef int copy(Sketch* sketch, const Sketch* other, Plan plan) except -1 nogil
cdef void discard(Sketch* sketch) noexcept nogil
cdef int waiting_chunk(const Sketch* sketch, Workspace space, Chunk* chunk) except -1 nogil
cdef int unpack_block(const Sketch* sketch, Unpacked* held) except -1 nogil
cdef int32_t narrow_span(const Unpacked* held) noexcept nogil
cdef int view(const Sketch* sketch, Unpacked* held, Workspace space) except -1 nogil
cdef int add(
    Sketch* sketch, const Values* values, Py_ssize_t start, Py_ssize_t end, Plan plan,
    Workspace space,
) except -1 nogil
cdef int merge(Sketch* sketch, const Sketch* other, Plan plan, Workspace space) except -1 nogil


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    return (size + 7) & ~7


cdef inline uint8_t* buffer_of(const Sketch* sketch) noexcept nogil:
    return sketch.block + padded(sketch.packed_bytes)


cdef inline Py_ssize_t buffer_bytes(const Sketch* sketch) noexcept nogil:
    return <Py_ssize_t>sketch.waiting * sketch.form.width
