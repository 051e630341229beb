from libc.stdint cimport int64_t, uint8_t, uint64_t

from streampipe.sketches.quantiles._summary cimport Entry, Summary, distance
from streampipe.sketches.quantiles._varints cimport Reader, number_size


cdef enum:
    MAX_ENTRY_BYTES = 50  # five numbers of up to ten bytes

cdef int common_shift(const Summary* summary) noexcept nogil
cdef Py_ssize_t packed_size(const Summary* summary, int shift) noexcept nogil
cdef uint8_t* pack(const Summary* summary, uint8_t* out) noexcept nogil
cdef bint unpack(Reader* source, Summary* summary) noexcept nogil
cdef bint is_sound(const Summary* summary) noexcept nogil


cdef inline int entry_size(const Entry* previous, const Entry* entry, int shift) noexcept nogil:
    """The bytes that `pack` writes for `entry` when it follows `previous`."""
    cdef int64_t dropped = entry.low - previous.low - previous.equal
    cdef int64_t uncertainty = entry.high - entry.low
    cdef int size = number_size(distance(previous.key, entry.key) >> shift)
    size += number_size(<uint64_t>entry.equal << 1)
    if dropped or uncertainty:
        size += number_size(dropped) + number_size(uncertainty)
    if uncertainty:
        size += number_size(entry.guess - entry.low)
    return size
