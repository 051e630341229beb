# How numbers and JSON's escapes are spelled.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t


cdef enum Tag:
    ABSENT
    INTEGER
    FLOAT
    HUGE  # an integer that does not fit in 64 bits
    PADDED  # digits after a leading zero, as in a postcode
    DURATION  # a number of seconds, from a spelling such as 12ms
    BOOLEAN
    TEXT
    NESTED
    PLACEHOLDER  # such as NA: missing among numbers, and text among text
    TAGS


cdef struct Number:
    uint64_t digits  # the first 19
    int64_t exponent
    bint negative


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return <uint8_t>(byte - c"0") < 10


cdef inline int mark_width(const uint8_t* at, const uint8_t* end, uint8_t mark) noexcept nogil:
    """The bytes of `mark` at `at`, or 0. A space may be a no-break space, and ' may be curly."""
    if mark == c"'" and end - at > 3 and at[0] == 0xE2 and at[1] == 0x80 and at[2] == 0x99:
        return 3
    if mark == c" " and end - at > 3:
        if at[0] == 0xC2 and at[1] == 0xA0:
            return 2
        if at[0] == 0xE2 and at[1] == 0x80 and at[2] == 0xAF:
            return 3
    return mark != 0 and at[0] == mark


cdef inline Tag read_number(
    const uint8_t* at, const uint8_t* end, uint8_t point, uint8_t grouping, Number* number
) noexcept nogil:
    """Gives TEXT unless all of the bytes are one number. `grouping` may part its thousands."""
    cdef uint64_t digits = 0, full = 10 ** 18
    cdef int64_t exponent = 0, power = 0
    cdef Tag tag = INTEGER
    cdef bint inverse
    cdef int width
    cdef const uint8_t* first
    cdef const uint8_t* group = NULL
    number.digits = number.exponent = 0
    number.negative = at < end and at[0] == c"-"
    at += at < end and at[0] in b"+-"
    first = at
    while at < end:
        if is_digit(at[0]):
            if digits < full:
                digits = digits * 10 + (at[0] - c"0")
            else:
                exponent += 1
        else:
            width = mark_width(at, end, grouping)
            if not (width and (at - group == 4 if group else 0 < at - first < 4)):
                break
            at += width - 1
            group = at
        at += 1
    if group and at - group != 4:
        return TEXT
    if exponent or digits > (<uint64_t>1 << 63) - (not number.negative):
        tag = HUGE
    elif at - first > 1 and first[0] == c"0":
        tag = PADDED
    if at < end and at[0] == point:
        tag, first, at = FLOAT, first + 1, at + 1
        while at < end and is_digit(at[0]):
            if digits < full:
                digits = digits * 10 + (at[0] - c"0")
                exponent -= 1
            at += 1
    if at == first:
        return TEXT
    if at < end and at[0] in b"eE":
        tag, at = FLOAT, at + 1
        inverse = at < end and at[0] == c"-"
        at += at < end and at[0] in b"+-"
        first = at
        while at < end and is_digit(at[0]) and at - first < 3:
            power = power * 10 + (at[0] - c"0")
            at += 1
        if at == first:
            return TEXT
        exponent += -power if inverse else power
    number.digits, number.exponent = digits, exponent
    return tag if at == end else TEXT


cdef inline int64_t read_hex(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """Four hexadecimal digits, or -1."""
    cdef int64_t value = 0
    cdef int i
    if end - at < 4:
        return -1
    for i in range(4):
        if is_digit(at[i]):
            value = value * 16 + (at[i] - c"0")
        elif c"a" <= (at[i] | 32) <= c"f":
            value = value * 16 + ((at[i] | 32) - c"a" + 10)
        else:
            return -1
    return value


cdef inline Py_ssize_t unescape(const uint8_t* at, const uint8_t* end, uint8_t* out) noexcept nogil:
    """The UTF-8 of a JSON string whose escapes have been checked. It is never longer."""
    cdef uint8_t* first = out
    cdef uint32_t code
    cdef int64_t low
    cdef int i, following
    while at < end:
        code = at[0]
        at += 1
        if code == c"\\":
            code = at[0]
            at += 1
            if code == c"u":
                code = read_hex(at, end)
                at += 4
                if 0xD800 <= code < 0xDC00 and end - at >= 6 and at[0] == c"\\" and at[1] == c"u":
                    low = read_hex(at + 2, end)
                    if 0xDC00 <= low < 0xE000:
                        code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00)
                        at += 6
                if code >= 0x80:
                    following = 1 + (code >= 0x800) + (code >= 0x10000)
                    out[0] = <uint8_t>(0xFF80 >> following) | (code >> (6 * following))
                    for i in range(1, following + 1):
                        out[i] = 0x80 | ((code >> (6 * (following - i))) & 0x3F)
                    out += following + 1
                    continue
            elif code in b"bfnrt":
                code = (
                    8 if code == c"b" else 12 if code == c"f" else 10 if code == c"n"
                    else 13 if code == c"r" else 9
                )
        out[0] = code
        out += 1
    return out - first
