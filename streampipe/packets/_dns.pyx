"""Reads the header and the first question of DNS messages (RFC 1035), and spells names out."""

from cpython.unicode cimport PyUnicode_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from streampipe.packets._wire cimport net16

cdef enum:
    HEADER = 12
    MAX_LABEL = 63
    MAX_NAME = 255


cdef bint read_question(const uint8_t* data, Py_ssize_t size, Question* question) noexcept nogil:
    """A compression pointer leads to an earlier name, so in the first it can only be a loop."""
    cdef Py_ssize_t end = 0
    while end < size and 0 < data[end] <= MAX_LABEL:
        end += 1 + data[end]
    if end + 5 > size or data[end] or end >= MAX_NAME:
        return False
    question.size, question.type = end + 1, net16(data + end + 1)
    memcpy(question.name, data, end + 1)
    return True


def read(list payloads, uint8_t[::1] zeroed):
    """Fill in a `Message` for each payload."""
    cdef Py_ssize_t i
    cdef bytes payload
    cdef const uint8_t* data
    cdef Message* message
    if <size_t>zeroed.shape[0] != len(payloads) * sizeof(Message):
        raise ValueError("the array of messages has the wrong size")
    for i, payload in enumerate(payloads):
        if payload is None or len(payload) < HEADER:
            continue
        data, message = payload, <Message*>&zeroed[0] + i
        message.id, message.flags, message.answers = net16(data), net16(data + 2), net16(data + 6)
        if net16(data + 4):
            message.valid = read_question(data + HEADER, len(payload) - HEADER, &message.question)
        else:  # an error, or a query that only asks for a cookie in an additional record
            message.valid = message.flags & RESPONSE != 0 or net16(data + 10) != 0


cdef inline Py_ssize_t spell(uint8_t byte, bint fold, char* text) noexcept nogil:
    """As in a zone file, so that the text is printable and no two names share it."""
    if byte <= c" " or byte > c"~":
        text[0], text[1] = c"\\", c"0" + byte // 100
        text[2], text[3] = c"0" + byte // 10 % 10, c"0" + byte % 10
        return 4
    if byte == c"." or byte == c"\\":
        text[0], text[1] = c"\\", byte
        return 2
    text[0] = byte | 0x20 if fold and c"A" <= byte <= c"Z" else byte
    return 1


cdef str name_text(const uint8_t* name, Py_ssize_t size, Py_ssize_t depth, bint fold):
    cdef char[4 * MAX_NAME] text
    cdef Py_ssize_t[MAX_NAME] starts
    cdef Py_ssize_t i, at = 0, labels = 0, used = 0
    while at < size and name[at] and at + name[at] < size:
        starts[labels] = used
        for i in range(at + 1, at + 1 + name[at]):
            used += spell(name[i], fold, &text[used])
        text[used] = c"."
        at, labels, used = at + 1 + name[at], labels + 1, used + 1
    if not labels:
        return "."
    at = starts[labels - min(max(depth, 1), labels)]
    return PyUnicode_FromStringAndSize(&text[at], used - 1 - at)


def name_texts(const uint8_t[:, :] names, const uint8_t[:] sizes, Py_ssize_t depth, bint fold):
    """The last `depth` labels of each name, in lower case with `fold`. None where it has none."""
    if names.shape[0] != sizes.shape[0] or names.shape[1] != MAX_NAME or names.strides[1] != 1:
        raise ValueError("the array of names has the wrong shape")
    return [
        name_text(&names[i, 0], sizes[i], depth, fold) if sizes[i] else None
        for i in range(sizes.shape[0])
    ]
