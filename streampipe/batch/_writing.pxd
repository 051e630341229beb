# Writes text at a cursor and returns the next. The caller has made room.

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    INTEGER_ROOM = 21  # a sign and 20 digits


cdef inline char* put(char* out, const char* text, Py_ssize_t size) noexcept nogil:
    memcpy(out, text, size)
    return out + size


cdef inline char* put_digits(char* out, uint64_t number, Py_ssize_t count) noexcept nogil:
    """The last `count` digits, with leading zeros."""
    cdef Py_ssize_t i
    for i in range(count - 1, -1, -1):
        out[i] = c"0" + number % 10
        number //= 10
    return out + count


cdef inline char* put_integer(char* out, int64_t number) noexcept nogil:
    cdef uint64_t size = -<uint64_t>number if number < 0 else <uint64_t>number, limit = 10
    cdef Py_ssize_t count = 1
    while size >= limit:  # 10^19 is above any size, and still fits
        count += 1
        limit *= 10
    out[0] = c"-"
    return put_digits(out + (number < 0), size, count)


cdef inline char* put_bounded(
    char* out, int64_t value, int64_t lower, int64_t upper
) noexcept nogil:
    """The three members of a JSON object that every approximate answer has."""
    out = put_integer(put(out, b'"value":', 8), value)
    out = put_integer(put(out, b',"lower":', 9), lower)
    return put_integer(put(out, b',"upper":', 9), upper)
