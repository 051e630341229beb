"""Joins columns into JSON objects, a line for each row, with no Python object for a value."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from cpython.ref cimport Py_XDECREF, PyObject
from libc.stdint cimport int32_t, int64_t, uint8_t

from streampipe.batch._addresses cimport ADDRESS_ROOM, write_address
from streampipe.batch._times cimport TIME_ROOM, put_time
from streampipe.batch._writing cimport needs_escape, put, put_integer, put_quoted


cdef extern from "Python.h":
    # Only the sole owner of a bytes object may shorten it, so Cython must not hold it as well.
    PyObject* new_bytes "PyBytes_FromStringAndSize"(const char* text, Py_ssize_t size) except NULL
    int shorten_bytes "_PyBytes_Resize"(PyObject** text, Py_ssize_t size) except -1

cdef enum:
    VALUE_ROOM = ADDRESS_ROOM + 2  # more than an integer, a time or null takes

cdef struct Member:
    const char* label
    Py_ssize_t label_size
    const uint8_t* missing  # or NULL
    void* values


cdef class Values:
    """One column. A subclass can write its values."""

    cdef Py_ssize_t rows, room

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
        return out


cdef class Integers(Values):
    cdef const int64_t[:] numbers

    def __init__(self, numbers):
        self.numbers = numbers
        self.rows, self.room = len(numbers), len(numbers) * VALUE_ROOM

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
        return put_integer(out, self.numbers[row])


cdef class Times(Integers):
    cdef char[TIME_ROOM] text
    cdef Py_ssize_t size
    cdef int64_t written

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
        if not self.size or self.numbers[row] != self.written:  # a window's rows share their times
            self.written = self.numbers[row]
            self.size = put_time(self.text, self.written) - self.text
        return put(put(put(out, b'"', 1), self.text, self.size), b'"', 1)


cdef class Addresses(Values):
    cdef const uint8_t[::1] packed

    def __init__(self, packed):
        self.packed = packed
        self.rows, self.room = len(packed) // 16, len(packed) // 16 * VALUE_ROOM

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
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

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
        cdef const int64_t* edges = &self.offsets[self.codes[row]]
        return put_quoted(out, &self.data[edges[0]], edges[1] - edges[0])


cdef class Encoded(Values):
    """Values that are JSON already: row i is `text[starts[i]:ends[i]]`."""

    cdef const uint8_t[::1] text
    cdef const int64_t[:] starts, ends

    def __init__(self, text, starts, ends):
        cdef Py_ssize_t row
        self.text, self.starts, self.ends = text, starts, ends
        self.rows = min(len(starts), len(ends))
        for row in range(self.rows):
            if not 0 <= self.starts[row] <= self.ends[row] <= self.text.shape[0]:
                raise ValueError("a value is not within its text")
            self.room += max(self.ends[row] - self.starts[row], 4)

    cdef char* write(self, char* out, Py_ssize_t row) noexcept nogil:
        cdef int64_t start = self.starts[row]
        return put(out, <const char*>&self.text[start], self.ends[row] - start)


@cython.final
cdef class Field:
    cdef bytes label
    cdef Values values
    cdef const uint8_t[::1] missing

    def __init__(self, bytes name not None, Values values not None, missing):
        self.label, self.values, self.missing = name + b":", values, missing


def join_rows(tuple fields not None, Py_ssize_t rows, bint nulls):
    """Without `nulls`, a row has no member for a value that is missing."""
    cdef Field field
    cdef Py_ssize_t i, row, count = len(fields), room = 3 * rows
    for item in fields:
        field = <Field?>item
        if field.values.rows != rows or (field.missing is not None and len(field.missing) != rows):
            raise ValueError(f"{field.label!r} does not have {rows} rows")
        room += rows * (len(field.label) + 1) + field.values.room
    table = bytearray(count * sizeof(Member))
    cdef Member* members = <Member*><char*>table
    for i, field in enumerate(fields):
        members[i] = Member(field.label, len(field.label), NULL, <void*>field.values)
        if field.missing is not None:
            members[i].missing = &field.missing[0]
    cdef PyObject* text = new_bytes(NULL, room + 1)
    cdef char* start = PyBytes_AS_STRING(<object>text)
    cdef char* out = start
    with nogil:
        for row in range(rows):
            out = put_row(out, members, count, row, nulls)
    shorten_bytes(&text, out - start)
    try:
        return <object>text
    finally:
        Py_XDECREF(text)


cdef inline char* put_row(
    char* out, const Member* members, Py_ssize_t count, Py_ssize_t row, bint nulls
) noexcept nogil:
    cdef Py_ssize_t i
    cdef const Member* member
    out = put(out, b"{", 1)
    for i in range(count):
        member = &members[i]
        if not (member.missing and member.missing[row]):
            out = put(out, member.label, member.label_size)
            out = put((<Values>member.values).write(out, row), b",", 1)
        elif nulls:
            out = put(put(out, member.label, member.label_size), b"null,", 5)
    return put(out - ((out - 1)[0] == c","), b"}\n", 2)
