from libc.stdint cimport int64_t, uint8_t, uint64_t

from streampipe.sketches.quantiles._summary cimport Entry, Summary, distance


cdef extern from *:
    int leading_zeros "__builtin_clzll" (unsigned long long) nogil
    int trailing_zeros "__builtin_ctzll" (unsigned long long) nogil

cdef enum:
    MAX_ENTRY_BYTES = 50  # five numbers of up to ten bytes

cdef int common_shift(const Summary* summary) noexcept nogil
cdef Py_ssize_t packed_size(const Summary* summary, int shift) noexcept nogil
cdef Py_ssize_t pack(const Summary* summary, uint8_t* out) noexcept nogil
cdef bint unpack(const uint8_t* data, Py_ssize_t length, Summary* summary) noexcept nogil
cdef bint is_sound(const Summary* summary) noexcept nogil


cdef inline int number_size(uint64_t number) noexcept nogil:
    return (70 - leading_zeros(number | 1)) * 37 >> 8  # a seventh of the bits, rounded up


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
