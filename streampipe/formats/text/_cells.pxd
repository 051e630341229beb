from libc.stdint cimport uint8_t, uint32_t


cdef enum Escapes:
    PLAIN
    BACKSLASHES
    DOUBLED_QUOTES


cdef enum Outcome:
    GOOD
    MISSING
    WRONG
    ZONELESS  # a good time that names no zone


cdef enum Verdict:  # on a line; above zero, it is a wrong number of fields
    RECORD = 0
    NO_RECORD = -1
    MALFORMED = -2


cdef struct Cell:
    uint32_t start
    uint32_t size
    uint8_t tag
    uint8_t escapes


cdef class Cells:
    cdef const uint8_t[::1] data
    cdef Cell* cells
    cdef readonly Py_ssize_t rows
    cdef uint8_t point, grouping

    cdef str decoded(self, const Cell* cell, const char* errors)
    cdef double rounded(self, const Cell* cell) except? -1


cdef Cells adopt(const uint8_t[::1] data, Cell* cells, Py_ssize_t rows)
