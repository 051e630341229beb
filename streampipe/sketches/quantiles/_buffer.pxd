# The values that wait in a sketch's buffer, each in as few bytes as the widest of them needs.

from libc.math cimport copysign, fabs
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport float_of, key_of


# The bytes for each value.
cdef enum:
    AS_UINT16 = 2
    AS_INT32 = 4
    AS_INT64 = 8
    WITH_WEIGHT = 16

# Floats from logs are mostly short decimals, which 32 bits hold as thousandths or millionths.
cdef struct Form:
    uint8_t width  # 0 if nothing waits
    uint8_t decimals  # 3 or 6 for such floats, and 0 for keys


cdef inline double scale_of(int decimals) noexcept nogil:
    return 1e3 if decimals == 3 else 1e6


cdef inline int32_t scaled(double value, double scale) noexcept nogil:
    return <int32_t>(value * scale + copysign(0.5, value))


cdef inline bint are_decimals(const Chunk* chunk, int decimals) noexcept nogil:
    """Whether every float comes back exactly from its scaled form."""
    cdef double value, scale = scale_of(decimals), limit = (INT32_MAX - 1) / scale
    cdef Py_ssize_t i
    for i in range(chunk.count):
        value = float_of(chunk.keys[i])
        if fabs(value) > limit or scaled(value, scale) / scale != value:
            return False
    return True


cdef inline int width_for(const Chunk* chunk) noexcept nogil:
    cdef uint64_t bits = 0, offset_bits = 0
    cdef Py_ssize_t i
    if chunk.weights:
        return WITH_WEIGHT
    for i in range(chunk.count):
        bits |= <uint64_t>chunk.keys[i]
        offset_bits |= <uint64_t>chunk.keys[i] + (<uint64_t>1 << 31)
    return AS_INT64 if offset_bits >> 32 else AS_INT32 if bits >> 16 else AS_UINT16


cdef inline Form form_for(const Chunk* chunk, bint floats) noexcept nogil:
    cdef int decimals, width = width_for(chunk)
    if floats and width == AS_INT64:
        for decimals in range(3, 7, 3):
            if are_decimals(chunk, decimals):
                return Form(AS_INT32, decimals)
    return Form(width, 0)


cdef inline bint suits(Form form, const Chunk* chunk) noexcept nogil:
    if form.decimals:
        return chunk.weights == NULL and are_decimals(chunk, form.decimals)
    return form.width >= width_for(chunk)


cdef inline void write_buffer(Chunk chunk, Form form, uint8_t* out) noexcept nogil:
    cdef Py_ssize_t i, width = form.width
    cdef double scale = scale_of(form.decimals)
    if form.decimals:
        for i in range(chunk.count):
            (<int32_t*>out)[i] = scaled(float_of(chunk.keys[i]), scale)
    elif width == AS_UINT16:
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
    const uint8_t* data, Form form, Py_ssize_t count, Chunk* chunk
) noexcept nogil:
    """Append to `chunk`, which has room, and has weights if the buffer does."""
    cdef int64_t* keys = chunk.keys + chunk.count
    cdef Py_ssize_t i, start = chunk.count, width = form.width
    cdef double scale = scale_of(form.decimals)
    if form.decimals:
        for i in range(count):
            keys[i] = key_of((<const int32_t*>data)[i] / scale)
    elif width == AS_UINT16:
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
