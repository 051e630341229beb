# JSON's strings, numbers and words. Each reader returns the first byte after what it read, or NULL
# for a mistake. `end` is the end of the line, and `limit` that of the buffer.

from libc.stdint cimport uint8_t, uint64_t

from streampipe.formats.text._blocks cimport block_at, lowest_bit, not_digits, string_stops
from streampipe.formats.text._cells cimport BACKSLASHES, PLAIN
from streampipe.formats.text._spelling cimport (
    ABSENT, BOOLEAN, FLOAT, INTEGER, Number, is_digit, read_hex, read_number,
)


cdef inline const uint8_t* read_string(
    const uint8_t* at, const uint8_t* end, const uint8_t* limit, uint8_t* escapes
) noexcept nogil:
    """From after the opening quote."""
    cdef uint64_t stops
    escapes[0] = PLAIN
    while at < end:
        stops = string_stops(block_at(at, limit))
        if not stops:
            at += 16
            continue
        at += lowest_bit(stops)
        if at >= end or at[0] < 0x20:
            return NULL
        if at[0] == c'"':
            return at + 1
        escapes[0] = BACKSLASHES
        at += 1
        if at == end or not (
            at[0] in b'"\\/bfnrt' or (at[0] == c"u" and read_hex(at + 1, end) >= 0)
        ):
            return NULL
        at += 1
    return NULL


cdef inline const uint8_t* read_scalar(
    const uint8_t* at, const uint8_t* end, const uint8_t* limit, uint8_t* tag
) noexcept nogil:
    cdef const uint8_t* first = at
    cdef Number number
    at += at[0] == c"-"
    if at == end or not is_digit(at[0]):
        return read_word(first, end, tag)
    at = at + 1 if at[0] == c"0" else skip_digits(at, end, limit)
    tag[0] = INTEGER if at - first < 19 else read_number(first, at, c".", 0, &number)
    if at < end and at[0] == c".":
        tag[0], at = FLOAT, skip_digits(at + 1, end, limit)
    if at and at < end and at[0] in b"eE":
        tag[0], at = FLOAT, skip_digits(at + 1 + (end - at > 1 and at[1] in b"+-"), end, limit)
    return at


cdef inline const uint8_t* read_word(
    const uint8_t* at, const uint8_t* end, uint8_t* tag
) noexcept nogil:
    # JSON has no NaN or Infinity, but Python and others write them.
    cdef const char* word = (
        "true" if at[0] == c"t" else "false" if at[0] == c"f" else "null" if at[0] == c"n"
        else "NaN" if at[0] == c"N" else "Infinity" if at[0] == c"I" else "-Infinity"
    )
    tag[0] = BOOLEAN if at[0] in b"tf" else ABSENT if at[0] == c"n" else FLOAT
    while word[0]:
        if at == end or at[0] != word[0]:
            return NULL
        at, word = at + 1, word + 1
    return at


cdef inline const uint8_t* skip_digits(
    const uint8_t* at, const uint8_t* end, const uint8_t* limit
) noexcept nogil:
    cdef const uint8_t* first = at
    cdef int run = 16
    while run == 16 and at < end:
        run = lowest_bit(not_digits(block_at(at, limit)) | 1 << 16)
        at += run
    at = at if at < end else end
    return at if at > first else NULL


cdef inline const uint8_t* skip_space(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and at[0] <= c" " and at[0] in b" \t\r\n":
        at += 1
    return at
