# Finds the parts of a syslog message: RFC 5424's, RFC 3164's, and what daemons write to files.

from libc.stdint cimport uint8_t
from libc.string cimport memchr, memcmp, memset

from streampipe.formats.text._spelling cimport is_digit

cdef enum Part:
    TIME
    HOST
    APP
    PID
    MSGID
    STRUCTURED_DATA
    MESSAGE
    PARTS

cdef enum:
    NO_PRIORITY = -1
    MAX_PRIORITY = 191


cdef struct Span:
    const uint8_t* at
    const uint8_t* end


cdef struct Header:
    int priority
    Span[<int>PARTS] parts  # empty for one that is not there


cdef inline bint read_header(const uint8_t* at, const uint8_t* end, Header* header) noexcept nogil:
    """Whether the line is syslog. That takes a priority, or else a time and a host."""
    cdef const uint8_t* after = after_priority(at, end, &header.priority)
    cdef bint has_priority = after != at
    if has_priority and end - after > 2 and after[0] == c"1" and after[1] == c" ":
        return read_rfc5424(after + 2, end, header)
    at, after = after, after_time(after, end)
    if after == at and not has_priority:
        return False
    memset(header.parts, 0, sizeof(header.parts))
    if after != at:
        set_part(header, TIME, at, after)
        at = after_spaces(after + (after < end and after[0] == c":"), end)
        after = word_end(at, end)
        if after > at and (after - 1)[0] != c":" and not memchr(at, c"[", after - at):
            set_part(header, HOST, at, after)
            at = after + (after < end)
        elif not has_priority:  # only a sender on the same machine leaves its name out
            return False
    set_part(header, MESSAGE, after_tag(at, end, header), end)
    return True


cdef inline void set_part(
    Header* header, Part part, const uint8_t* at, const uint8_t* end
) noexcept nogil:
    header.parts[<int>part].at, header.parts[<int>part].end = at, end


cdef inline const uint8_t* after_priority(
    const uint8_t* start, const uint8_t* end, int* priority
) noexcept nogil:
    cdef const uint8_t* at = start + 1
    cdef int value = 0
    priority[0] = NO_PRIORITY
    if start == end or start[0] != c"<":
        return start
    while at < end and at - start < 4 and is_digit(at[0]):
        value, at = value * 10 + at[0] - c"0", at + 1
    if at == start + 1 or at == end or at[0] != c">" or value > MAX_PRIORITY:
        return start
    priority[0] = value
    return at + 1


cdef inline const uint8_t* after_time(const uint8_t* start, const uint8_t* end) noexcept nogil:
    """Of RFC 3339, or of "Jan  5 10:00:00", to which routers add a year or a fraction."""
    cdef const uint8_t* at
    if end - start < 14:
        return start
    if start[4] == c"-":
        return word_end(start, end) if looks_like(start, end, "0000-00-00T00:00:00") else start
    if start[3] != c" " or not month_named(start):
        return start
    at = start + 4 + (start[4] == c" ")
    if not (looks_like(at, end, "0 ") or looks_like(at, end, "00 ")):
        return start
    at = word_end(at, end) + 1
    at += 5 * looks_like(at, end, "0000 ")
    if not looks_like(at, end, "00:00:00"):
        return start
    at += 8
    if looks_like(at, end, ".0"):
        at += 1
        while at < end and is_digit(at[0]):
            at += 1
    at += 5 * looks_like(at, end, " 2000 ")
    return at if at == end or at[0] in b" :" else start


cdef inline const uint8_t* after_tag(
    const uint8_t* start, const uint8_t* end, Header* header
) noexcept nogil:
    """Reads "app:" or "app[pid]:". Anything else is the start of the message."""
    cdef const uint8_t* after = word_end(start, end)
    cdef const uint8_t* bracket
    if after - start < 2 or (after - 1)[0] not in b":]":
        return start
    cdef const uint8_t* last = after - ((after - 1)[0] == c":")
    bracket = <const uint8_t*>memchr(start, c"[", last - start)
    if bracket and bracket > start and (last - 1)[0] == c"]":
        set_part(header, PID, bracket + 1, last - 1)
        last = bracket
    elif last == after:
        return start
    set_part(header, APP, start, last)
    return after + (after < end)


cdef inline bint read_rfc5424(const uint8_t* at, const uint8_t* end, Header* header) noexcept nogil:
    cdef const uint8_t* after
    cdef int part
    for part in range(<int>STRUCTURED_DATA):
        after = word_end(at, end)
        if after == at or after == end:
            return False
        set_part(header, <Part>part, at, after - looks_like(at, end, "- "))
        at = after + 1
    after = after_elements(at, end)
    set_part(header, STRUCTURED_DATA, at, after)
    after += after == at and at < end and at[0] == c"-"
    if after == at or (after < end and after[0] != c" "):
        return False
    at = after + (after < end)
    at += 3 * (end - at >= 3 and memcmp(at, b"\xef\xbb\xbf", 3) == 0)
    set_part(header, MESSAGE, at, end)
    return True


cdef inline const uint8_t* after_elements(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """The end of the last whole element, such as [id name="value"]."""
    cdef const uint8_t* whole = at
    cdef bint quoted = False
    while at < end and whole[0] == c"[":
        if quoted and at[0] == c"\\" and end - at > 1:
            at += 1
        elif at[0] == c'"':
            quoted = not quoted
        elif at[0] == c"]" and not quoted:
            whole = at + 1
        at += 1
    return whole


cdef inline int month_named(const uint8_t* at) noexcept nogil:
    """From 1, or 0 if the three letters are no month's."""
    cdef const char* names = b"JanFebMarAprMayJunJulAugSepOctNovDec"
    cdef int month
    for month in range(12):
        if memcmp(at, names + 3 * month, 3) == 0:
            return month + 1
    return 0


cdef inline bint looks_like(const uint8_t* at, const uint8_t* end, const char* form) noexcept nogil:
    """Whether the text starts with `form`, in which 0 stands for any digit."""
    while form[0]:
        if at >= end or not (is_digit(at[0]) if form[0] == c"0" else at[0] == form[0]):
            return False
        at, form = at + 1, form + 1
    return True


cdef inline const uint8_t* word_end(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and at[0] != c" ":
        at += 1
    return at


cdef inline const uint8_t* after_spaces(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and at[0] in b" \t":
        at += 1
    return at
