from libc.stdint cimport int64_t, uint8_t, uint32_t

from streampipe.formats.text._log_escapes cimport unescape_log, unescape_parameter
from streampipe.formats.text._spelling cimport unescape


cdef enum Escapes:
    PLAIN
    BACKSLASHES
    DOUBLED_QUOTES
    LOG_BACKSLASHES  # \x22 too, and unchecked
    HASHES  # #22
    PARAMETER_BACKSLASHES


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


cdef union Value:
    int64_t whole  # of an INTEGER or PADDED cell
    double real  # of a FLOAT, HUGE or DURATION cell


cdef class Cells:
    cdef const uint8_t[::1] data
    cdef Cell* cells
    cdef Value* values  # NULL until the cells are interpreted
    cdef readonly Py_ssize_t rows
    cdef public object places
    cdef uint8_t point, grouping

    cdef int check(self, Py_ssize_t first, Py_ssize_t second) except -1
    cdef double rounded(self, const Cell* cell) except? -1


cdef Cells adopt(const uint8_t[::1] data, Cell* cells, Py_ssize_t rows)


cdef inline Py_ssize_t without_escapes(
    const uint8_t* data, const Cell* cell, uint8_t* out
) noexcept nogil:
    """Write a cell's text to `out`, and return its size, which is never more than the cell's."""
    cdef const uint8_t* at = data + cell.start
    cdef const uint8_t* end = at + cell.size
    cdef Py_ssize_t size = 0
    if cell.escapes == BACKSLASHES:
        return unescape(at, end, out)
    if cell.escapes == LOG_BACKSLASHES or cell.escapes == HASHES:
        return unescape_log(at, end, c"#" if cell.escapes == HASHES else c"\\", out)
    if cell.escapes == PARAMETER_BACKSLASHES:
        return unescape_parameter(at, end, out)
    while at < end:
        out[size] = at[0]
        size += 1
        at += 1 + (at[0] == c'"' and cell.escapes == DOUBLED_QUOTES)
    return size
