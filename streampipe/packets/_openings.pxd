# The server's name in the first bytes that a client sends: TLS's SNI, or HTTP's Host header.

from libc.stdint cimport uint8_t
from libc.string cimport memchr, memcmp, memcpy

from streampipe.packets._wire cimport net16

cdef enum:
    MAX_OPENING = 1 << 15
    RECORD_HEADER = 5
    HANDSHAKE = 22
    CLIENT_HELLO = 1
    BEFORE_SESSION_ID = 38  # the message's type and size, a version and the random bytes
    SERVER_NAME = 0
    LONGEST_METHOD = 16

cdef enum Finding:
    NAMELESS
    INCOMPLETE
    NAMED

cdef struct Text:
    const uint8_t* data
    Py_ssize_t size


cdef inline bint could_be_hello(Text start) noexcept nogil:
    if start.data[0] != HANDSHAKE or start.size > 1 and start.data[1] != 3:
        return False
    return start.size <= RECORD_HEADER or start.data[RECORD_HEADER] == CLIENT_HELLO


cdef inline bint could_be_request(Text start) noexcept nogil:
    """Whether it starts with a method and a space, as far as it goes."""
    cdef Py_ssize_t i
    for i in range(min(start.size, <Py_ssize_t>LONGEST_METHOD)):
        if not (c"A" <= start.data[i] <= c"Z" or i and start.data[i] == c"-"):
            return i >= 3 and start.data[i] == c" "
    return start.size < LONGEST_METHOD


cdef inline Py_ssize_t join_records(Text stream, uint8_t* message) noexcept nogil:
    """A handshake message may be cut into several records. `message` has room for `stream`."""
    cdef Py_ssize_t size, at = 0, used = 0
    while at + RECORD_HEADER < stream.size and stream.data[at] == HANDSHAKE:
        size = min(<Py_ssize_t>net16(stream.data + at + 3), stream.size - at - RECORD_HEADER)
        memcpy(message + used, stream.data + at + RECORD_HEADER, size)
        at, used = at + RECORD_HEADER + size, used + size
    return used


cdef inline Finding name_in_hello(Text hello, Text* name) noexcept nogil:
    """RFC 8446, 4.1.2, and RFC 6066, 3. It needs the message only as far as the name."""
    if hello.size <= BEFORE_SESSION_ID:
        return INCOMPLETE
    cdef const uint8_t* data = hello.data
    cdef Py_ssize_t end = 4 + (data[1] << 16 | net16(data + 2)), there = min(end, hello.size)
    cdef Py_ssize_t at = BEFORE_SESSION_ID + 1 + data[BEFORE_SESSION_ID]
    at += 2 + (net16(data + at) if at + 2 <= there else 0)  # the cipher suites
    at += 1 + (data[at] if at < there else 0)  # the compression methods
    at += 2
    while at + 4 <= there and net16(data + at) != SERVER_NAME:
        at += 4 + net16(data + at + 2)
    if at + 9 <= there and at + 9 + net16(data + at + 7) <= there:
        name[0] = Text(data + at + 9, net16(data + at + 7))
        return NAMED if not data[at + 6] and name.size + 5 <= net16(data + at + 2) else NAMELESS
    return INCOMPLETE if there < end else NAMELESS


cdef inline Finding name_in_request(Text request, Text* name) noexcept nogil:
    """RFC 9112, 3.2."""
    cdef Text line
    if not take_line(&request, &line):
        return INCOMPLETE
    if line.size < 9 or memcmp(line.data + line.size - 9, b" HTTP/1.", 8):
        return NAMELESS
    while take_line(&request, &line):
        if not line.size:
            return NAMELESS
        if is_host_header(line):
            name[0] = without_port(Text(line.data + 5, line.size - 5))
            return NAMED
    return INCOMPLETE


cdef inline bint take_line(Text* rest, Text* line) noexcept nogil:
    cdef const uint8_t* end = <const uint8_t*>memchr(rest.data, c"\n", rest.size)
    if end == NULL:
        return False
    line[0] = Text(rest.data, end - rest.data)
    rest[0] = Text(end + 1, rest.size - line.size - 1)
    if line.size and line.data[line.size - 1] == c"\r":
        line.size -= 1
    return True


cdef inline bint is_host_header(Text line) noexcept nogil:
    cdef const char* host = b"host"
    if line.size < 5 or line.data[4] != c":":
        return False
    for i in range(4):
        if line.data[i] | 0x20 != host[i]:
            return False
    return True


cdef inline Text without_port(Text host) noexcept nogil:
    """Also without the spaces around it, or the brackets of an IPv6 address."""
    while host.size and host.data[0] in b" \t":
        host = Text(host.data + 1, host.size - 1)
    while host.size and host.data[host.size - 1] in b" \t":
        host.size -= 1
    cdef bint bracketed = host.size > 0 and host.data[0] == c"["
    cdef const uint8_t* end = <const uint8_t*>memchr(
        host.data, c"]" if bracketed else c":", host.size
    )
    return host if end == NULL else Text(host.data + bracketed, end - host.data - bracketed)
