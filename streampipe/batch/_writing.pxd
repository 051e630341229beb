# Writes text at a cursor and returns the next. The caller has made room.

from libc.stdint cimport int64_t, uint8_t, uint64_t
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
    cdef char[INTEGER_ROOM] digits
    cdef Py_ssize_t count, i
    if lower == upper == value:  # most answers are exact
        count = put_integer(digits, value) - digits
        out = put(out, b'"value":', 8)
        memcpy(out + count, b',"lower":', 9)
        memcpy(out + 2 * count + 9, b',"upper":', 9)
        for i in range(count):
            out[i] = out[i + count + 9] = out[i + 2 * count + 18] = digits[i]
        return out + 3 * count + 18
    out = put_integer(put(out, b'"value":', 8), value)
    out = put_integer(put(out, b',"lower":', 9), lower)
    return put_integer(put(out, b',"upper":', 9), upper)


cdef inline bint needs_escape(uint8_t byte) noexcept nogil:
    return (byte < 0x20) | (byte == c'"') | (byte == c"\\")


cdef inline char* put_quoted(char* out, const uint8_t* text, Py_ssize_t size) noexcept nogil:
    """UTF-8 as a JSON string. A byte that needs an escape takes up to six."""
    cdef const char* digits = b"0123456789abcdef"
    cdef const char* letters = b"btn.fr"  # for the bytes 8 to 13
    cdef uint8_t byte
    cdef Py_ssize_t i
    out = put(out, b'"', 1)
    for i in range(size):
        byte = text[i]
        if needs_escape(byte):
            out = put(out, b"\\", 1)
        if byte >= 0x20:
            out = put(out, <const char*>&byte, 1)
        elif 8 <= byte <= 13 and byte != 11:
            out = put(out, letters + byte - 8, 1)
        else:
            out = put(put(put(out, b"u00", 3), digits + (byte >> 4), 1), digits + (byte & 15), 1)
    return put(out, b'"', 1)
