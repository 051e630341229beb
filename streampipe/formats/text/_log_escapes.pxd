# The escapes that servers write into their logs. What is no escape stands for itself.

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from streampipe.formats.text._spelling cimport is_digit, read_hex, unescape


cdef inline int hex_digit(uint8_t byte) noexcept nogil:
    """Too large for a byte if it is not one."""
    if is_digit(byte):
        return byte - c"0"
    return (byte | 32) - c"a" + 10 if c"a" <= (byte | 32) <= c"f" else 256


cdef inline int coded_byte(const uint8_t* at, const uint8_t* end, uint8_t lead) noexcept nogil:
    """The byte that \\xC3 or #C3 stands for, or more than 255."""
    cdef int width = 4 if lead == c"\\" else 3
    if end - at < width or at[0] != lead or (width == 4 and at[1] != c"x"):
        return 256
    return hex_digit(at[width - 2]) * 16 + hex_digit(at[width - 1])


cdef inline int coded_character(
    const uint8_t* at, const uint8_t* end, uint8_t lead, uint8_t* out
) noexcept nogil:
    """Write one coded character and return its size, or 0 if its bytes are not UTF-8."""
    cdef int i, byte = coded_byte(at, end, lead), width = 4 if lead == c"\\" else 3
    cdef int size = 1 + (byte >= 0x80) + (byte >= 0xE0) + (byte >= 0xF0)
    cdef int least = 0xA0 if byte == 0xE0 else 0x90 if byte == 0xF0 else 0x80
    cdef int most = 0x9F if byte == 0xED else 0x8F if byte == 0xF4 else 0xBF
    if 0x80 <= byte < 0xC2 or byte > 0xF4:
        return 0
    out[0] = byte
    for i in range(1, size):
        byte = coded_byte(at + i * width, end, lead)
        if not least <= byte <= most:
            return 0
        out[i], least, most = byte, 0x80, 0xBF
    return size


cdef inline int json_escape_width(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """The bytes of an escape such as \\n or \\u00e9, or 0. Half a surrogate pair is none."""
    if end - at < 2 or at[0] != c"\\":
        return 0
    if at[1] != c"u":
        return 2 if at[1] in b'"\\/bfnrt' else 0
    cdef int64_t code = read_hex(at + 2, end)
    if 0xD800 <= code < 0xDC00 and end - at >= 12 and at[6] == c"\\" and at[7] == c"u":
        return 12 if 0xDC00 <= read_hex(at + 8, end) < 0xE000 else 0
    return 0 if code < 0 or 0xD800 <= code < 0xE000 else 6


cdef inline Py_ssize_t unescape_log(
    const uint8_t* at, const uint8_t* end, uint8_t lead, uint8_t* out
) noexcept nogil:
    """`lead` is a backslash, or HAProxy's #. Bytes that are not UTF-8 stay as they were written."""
    cdef Py_ssize_t size = 0
    cdef uint8_t[4] character
    cdef int count, width
    while at < end:
        count = coded_character(at, end, lead, character) if at[0] == lead else 0
        width = json_escape_width(at, end) if lead == c"\\" else 0
        if count:
            memcpy(out + size, character, count)
            size, at = size + count, at + count * (4 if lead == c"\\" else 3)
        elif width:
            size, at = size + unescape(at, at + width, out + size), at + width
        else:
            out[size] = at[0]
            size, at = size + 1, at + 1
    return size


cdef inline Py_ssize_t unescape_parameter(
    const uint8_t* at, const uint8_t* end, uint8_t* out
) noexcept nogil:
    """A value in syslog's structured data (RFC 5424, section 6.3.3)."""
    cdef Py_ssize_t size = 0
    while at < end:
        at += end - at > 1 and at[0] == c"\\" and at[1] in b'"\\]'
        out[size] = at[0]
        size, at = size + 1, at + 1
    return size
