"""Reads a DNS message's header, first question, addresses and EDNS code, and spells names out."""

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from streampipe.batch._dictionary cimport DictionaryBuilder
from streampipe.packets._wire cimport net16

cdef enum:
    MAX_LABEL = 63
    QUESTION_FIELDS = 4  # the bytes after the name
    RECORD_FIELDS = 10
    A = 1
    AAAA = 28
    OPT = 41

# The bytes that need no escape, as they are and in lower case. The others are 0.
cdef uint8_t[2][256] PLAIN
for character in set(range(0x21, 0x7F)) - set(b".\\"):
    PLAIN[0][character], PLAIN[1][character] = character, ord(chr(character).lower())


cdef bint read(const uint8_t* data, Py_ssize_t size, Message* message) noexcept nogil:
    """False unless the header and the first question are whole (RFC 1035)."""
    if size < HEADER:
        return False
    message[0] = Message(net16(data), net16(data + 2), net16(data + 6), 0, data[3] & 0xF, 0)
    if message.flags & RESPONSE and net16(data + 10):
        message.rcode |= extended_rcode(data, size) << 4
    if not net16(data + 4):  # an error, or a query that only asks for a cookie
        return message.flags & RESPONSE or net16(data + 10)
    # A compression pointer leads to an earlier name, so in the first it can only be a loop.
    cdef Py_ssize_t end = HEADER
    while end < size and 0 < data[end] <= MAX_LABEL:
        end += 1 + data[end]
    if end + 1 + QUESTION_FIELDS > size or data[end] or end - HEADER >= MAX_NAME:
        return False
    message.name_size, message.type = end + 1 - HEADER, net16(data + end + 1)
    return True


cdef bint could_be_header(const uint8_t* header, Py_ssize_t message_size) noexcept nogil:
    """Whether the counts fit the size. Few other bytes pass, so it finds a stream's messages."""
    cdef Py_ssize_t questions = net16(header + 4)
    cdef Py_ssize_t records = net16(header + 6) + net16(header + 8) + net16(header + 10)
    cdef Py_ssize_t least = (1 + QUESTION_FIELDS) * questions + (1 + RECORD_FIELDS) * records
    if not least:  # a bare error, or a stateful operation (RFC 8490)
        return message_size == HEADER or (message_size > HEADER and header[2] >> 3 & 0xF == 6)
    return questions <= 1 and header[2] >> 3 & 0xF <= 5 and HEADER + least <= message_size


cdef Py_ssize_t skip_name(const uint8_t* data, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    """Where the name ends, which is past `size` if it is cut."""
    while at < size and 0 < data[at] <= MAX_LABEL:
        at += 1 + data[at]
    return at + (2 if at < size and data[at] else 1)


cdef Py_ssize_t first_record(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    """Where the questions end, in a message that has a whole header."""
    cdef Py_ssize_t at = HEADER
    for _ in range(min(net16(data + 4), size)):
        at = skip_name(data, size, at) + QUESTION_FIELDS
    return at


cdef bint next_address(
    const uint8_t* data, Py_ssize_t size, Py_ssize_t* at, Py_ssize_t* left, uint8_t* address
) noexcept nogil:
    """Go past the next A or AAAA among the `left` records from `at`. IPv4 is given as mapped."""
    cdef Py_ssize_t fields, kind, length
    while left[0]:
        fields = skip_name(data, size, at[0])
        if fields + RECORD_FIELDS > size:
            break
        kind, length = net16(data + fields), net16(data + fields + 8)
        at[0], left[0] = fields + RECORD_FIELDS + length, left[0] - 1
        if at[0] <= size and (kind == A and length == 4 or kind == AAAA and length == 16):
            memset(address, 0, 10)
            address[10] = address[11] = 0xFF
            memcpy(address + 16 - length, data + fields + RECORD_FIELDS, length)
            return True
    return False


cdef uint8_t extended_rcode(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    """From the OPT record (RFC 6891), or 0 if there is none or it was not captured."""
    cdef Py_ssize_t i, at = first_record(data, size)
    cdef Py_ssize_t before_additional = net16(data + 6) + net16(data + 8)
    for i in range(before_additional + net16(data + 10)):
        at = skip_name(data, size, at)
        if at + RECORD_FIELDS > size:
            break
        if i >= before_additional and net16(data + at) == OPT:
            return data[at + 4]
        at += RECORD_FIELDS + net16(data + at + 8)
    return 0


cdef Py_ssize_t spell(uint8_t byte, bint fold, char* text) noexcept nogil:
    """As in a zone file, so that the text is printable and no two names share it."""
    if PLAIN[fold][byte]:
        text[0] = PLAIN[fold][byte]
        return 1
    if byte <= c" " or byte > c"~":
        text[0], text[1] = c"\\", c"0" + byte // 100
        text[2], text[3] = c"0" + byte // 10 % 10, c"0" + byte % 10
        return 4
    text[0], text[1] = c"\\", byte
    return 2


cdef Py_ssize_t spell_name(
    const uint8_t* name, Py_ssize_t size, Py_ssize_t depth, bint fold, char* text
) noexcept nogil:
    """Write the last `depth` labels, and return the size of the text."""
    cdef Py_ssize_t[MAX_NAME] starts
    cdef Py_ssize_t i, label, at = 0, labels = 0, used = 0
    while at < size and name[at] and at + name[at] < size:
        starts[labels] = at
        at, labels = at + 1 + name[at], labels + 1
    text[0] = c"."
    for label in range(max(labels - depth, 0), labels):
        at = starts[label]
        for i in range(at + 1, at + 1 + name[at]):
            used += spell(name[i], fold, &text[used])
        text[used] = c"."
        used += 1
    return max(used - 1, 1)


def spell_names(
    const uint8_t[:, :] names,
    const uint8_t[:] sizes,
    Py_ssize_t depth,
    bint fold,
    int32_t[::1] codes,
):
    """A dictionary of the last `depth` labels of the names, in lower case with `fold`."""
    cdef DictionaryBuilder texts = DictionaryBuilder()
    cdef char[4 * MAX_NAME] text
    cdef Py_ssize_t i, size, count = sizes.shape[0]
    if not names.shape[0] == codes.shape[0] == count:
        raise ValueError("the arrays differ in length")
    if names.shape[1] != MAX_NAME or names.strides[1] != 1:
        raise ValueError("the array of names has the wrong shape")
    with nogil:
        for i in range(count):
            size = spell_name(&names[i, 0], sizes[i], depth, fold, text)
            codes[i] = texts.code_of(<const uint8_t*>text, size)
    return texts
