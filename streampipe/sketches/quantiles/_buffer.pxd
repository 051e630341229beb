# The values that wait in a sketch's buffer, each in as few bytes as the widest of them needs.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

from streampipe.sketches.quantiles._sorting cimport Chunk


# The bytes for each value.
cdef enum:
    AS_UINT16 = 2
    AS_INT32 = 4
    AS_INT64 = 8
    WITH_WEIGHT = 16


cdef inline int width_for(const Chunk* chunk) noexcept nogil:
    cdef uint64_t bits = 0, offset_bits = 0
    cdef Py_ssize_t i
    if chunk.weights:
        return WITH_WEIGHT
    for i in range(chunk.count):
        bits |= <uint64_t>chunk.keys[i]
        offset_bits |= <uint64_t>chunk.keys[i] + (<uint64_t>1 << 31)
    return AS_INT64 if offset_bits >> 32 else AS_INT32 if bits >> 16 else AS_UINT16


cdef inline void write_buffer(Chunk chunk, int width, uint8_t* out) noexcept nogil:
    cdef Py_ssize_t i
    if width == AS_UINT16:
        for i in range(chunk.count):
            (<uint16_t*>out)[i] = chunk.keys[i]
    elif width == AS_INT32:
        for i in range(chunk.count):
            (<int32_t*>out)[i] = chunk.keys[i]
    elif width == AS_INT64:
        memcpy(out, chunk.keys, chunk.count * AS_INT64)
    else:
        for i in range(chunk.count):
            (<int64_t*>out)[2 * i] = chunk.keys[i]
            (<int64_t*>out)[2 * i + 1] = chunk.weights[i]


cdef inline void read_buffer(
    const uint8_t* data, int width, Py_ssize_t count, Chunk* chunk
) noexcept nogil:
    """Append to `chunk`, which has room, and has weights if the buffer does."""
    cdef int64_t* keys = chunk.keys + chunk.count
    cdef Py_ssize_t i, start = chunk.count
    if width == AS_UINT16:
        for i in range(count):
            keys[i] = (<const uint16_t*>data)[i]
    elif width == AS_INT32:
        for i in range(count):
            keys[i] = (<const int32_t*>data)[i]
    elif width == AS_INT64:
        memcpy(keys, data, count * AS_INT64)
    else:
        for i in range(count):
            keys[i] = (<const int64_t*>data)[2 * i]
    for i in range(count if chunk.weights else 0):
        chunk.weights[start + i] = (<const int64_t*>data)[2 * i + 1] if width == WITH_WEIGHT else 1
    chunk.count += count
