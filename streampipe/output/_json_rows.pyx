"""Joins columns into JSON objects, a line for each row, with no Python object for a value."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free, malloc

from streampipe.batch._addresses cimport ADDRESS_ROOM, write_address
from streampipe.batch._times cimport put_time
from streampipe.batch._writing cimport put, put_integer

cdef enum:
    VALUE_ROOM = ADDRESS_ROOM + 2  # more than an integer, a time or null takes


cdef inline char* put_bytes(char* out, bytes text) noexcept:
    return put(out, PyBytes_AS_STRING(text), PyBytes_GET_SIZE(text))


cdef class Values:
    """One column. A subclass can write its values."""

    cdef Py_ssize_t rows, room

    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        return out


cdef class Integers(Values):
    cdef const int64_t[:] numbers

    def __init__(self, numbers):
        self.numbers = numbers
        self.rows, self.room = len(numbers), len(numbers) * VALUE_ROOM

    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        return put_integer(out, self.numbers[row])


cdef class Times(Integers):
    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        return put(put_time(put(out, b'"', 1), self.numbers[row]), b'"', 1)


cdef class Addresses(Values):
    cdef const uint8_t[::1] packed

    def __init__(self, packed):
        self.packed = packed
        self.rows, self.room = len(packed) // 16, len(packed) // 16 * VALUE_ROOM

    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        out = put(out, b'"', 1)
        return put(out + write_address(&self.packed[16 * row], out), b'"', 1)


cdef class Texts(Values):
    """Codes into a dictionary of valid UTF-8."""

    cdef const int32_t[::1] codes
    cdef const uint8_t[::1] data
    cdef const int64_t[::1] offsets

    def __init__(self, codes, data, offsets):
        cdef Py_ssize_t row, at
        self.codes, self.data, self.offsets, self.rows = codes, data, offsets, len(codes)
        for row in range(self.rows):
            if not 0 <= self.codes[row] < self.offsets.shape[0] - 1:
                raise ValueError("a code is not in its dictionary")
            self.room += 4
            for at in range(self.offsets[self.codes[row]], self.offsets[self.codes[row] + 1]):
                self.room += 6 if needs_escape(self.data[at]) else 1

    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        cdef Py_ssize_t at
        out = put(out, b'"', 1)
        for at in range(self.offsets[self.codes[row]], self.offsets[self.codes[row] + 1]):
            if needs_escape(self.data[at]):
                out = put_escape(out, self.data[at])
            else:
                out = put(out, <const char*>&self.data[at], 1)
        return put(out, b'"', 1)


cdef inline bint needs_escape(uint8_t byte) noexcept:
    return (byte < 0x20) | (byte == c'"') | (byte == c"\\")


cdef char* put_escape(char* out, uint8_t byte) noexcept:
    cdef const char* digits = b"0123456789abcdef"
    cdef const char* letters = b"btn.fr"  # for the bytes 8 to 13
    out = put(out, b"\\", 1)
    if byte >= 0x20:
        return put(out, <const char*>&byte, 1)
    if 8 <= byte <= 13 and byte != 11:
        return put(out, letters + byte - 8, 1)
    return put(put(put(out, b"u00", 3), digits + (byte >> 4), 1), digits + (byte & 15), 1)


cdef class Encoded(Values):
    """Values that are JSON already."""

    cdef tuple texts

    def __init__(self, texts):
        self.texts = tuple(texts)
        self.rows = len(self.texts)
        for text in self.texts:
            self.room += max(len(<bytes?>text), 4)

    cdef char* write(self, char* out, Py_ssize_t row) noexcept:
        return put_bytes(out, <bytes>self.texts[row])


@cython.final
cdef class Field:
    cdef bytes label
    cdef Values values
    cdef const uint8_t[:] missing

    def __init__(self, bytes name not None, Values values not None, missing):
        self.label, self.values, self.missing = name + b":", values, missing


def join_rows(tuple fields not None, Py_ssize_t rows):
    cdef Field field
    cdef Py_ssize_t row, room = 3 * rows + 1
    for item in fields:
        field = <Field?>item
        if field.values.rows != rows or (field.missing is not None and len(field.missing) != rows):
            raise ValueError(f"{field.label!r} does not have {rows} rows")
        room += rows * (len(field.label) + 1) + field.values.room
    cdef char* text = <char*>malloc(room)
    if text == NULL:
        raise MemoryError
    cdef char* out = text
    for row in range(rows):
        out = put(out, b"{", 1)
        for item in fields:
            field = <Field>item
            out = put_bytes(out, field.label)
            if field.missing is not None and field.missing[row]:
                out = put(out, b"null,", 5)
            else:
                out = put(field.values.write(out, row), b",", 1)
        out = put(out - (len(fields) > 0), b"}\n", 2)
    try:
        return PyBytes_FromStringAndSize(text, out - text)
    finally:
        free(text)
