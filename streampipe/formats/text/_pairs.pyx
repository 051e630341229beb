"""Finds fields that are written as name=value: logfmt's, and those of syslog's structured data."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc
from libc.string cimport memcpy

from streampipe.formats.text._cells cimport (
    LOG_BACKSLASHES, PARAMETER_BACKSLASHES, PLAIN, RECORD, Cell, Cells,
)
from streampipe.formats.text._json_fields cimport (
    DENSE_FIELDS, LONGEST_NAME, Fields, find_field, free_fields, initial, store, take_cells,
)
from streampipe.formats.text._sharing cimport RowWork, for_rows, workers_for
from streampipe.formats.text._spelling cimport TEXT
from streampipe.formats.text._syslog_header cimport after_spaces

cdef extern from *:
    void add_to "__sync_fetch_and_add"(Py_ssize_t* total, Py_ssize_t more) nogil

cdef enum:  # verdicts, as in logfmt.py
    NO_PAIRS = 1
    OPEN_QUOTE = 2


cdef struct Job:
    Fields* table
    const uint8_t* data
    const int64_t* lines
    const Cell* elements
    int32_t* verdicts
    Py_ssize_t left_out, bare_words


def scan_logfmt(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts,
    list names, bint everything,
):
    """The cells of `names` or of `everything`, the values past the limits, and the bare words."""
    cdef Job job = Job(NULL, &data[0], &lines[0, 0], NULL, &verdicts[0], 0, 0)
    found = collect(scan_lines, &job, data, verdicts, names, everything)
    return found, job.left_out, job.bare_words


def scan_parameters(Cells elements not None, int32_t[::1] verdicts, list names, bint everything):
    """The same for structured data, where [origin ip="::1"] gives the field origin.ip."""
    if elements.rows != verdicts.shape[0]:
        raise ValueError("there must be a verdict for each row")
    cdef Job job = Job(NULL, &elements.data[0], NULL, elements.cells, &verdicts[0], 0, 0)
    return collect(scan_elements, &job, elements.data, verdicts, names, everything), job.left_out


cdef dict collect(
    RowWork work, Job* job, const uint8_t[::1] data, int32_t[::1] verdicts, list names,
    bint everything,
):
    cdef Py_ssize_t rows = verdicts.shape[0]
    cdef Fields* table = <Fields*>calloc(1, sizeof(Fields))
    cdef bytes name
    if not table:
        raise MemoryError
    try:
        job.table, table.rows, table.everything = table, rows, True
        for name in names:
            find_field(table, name, len(name))
        table.everything, table.dense = everything, table.count + DENSE_FIELDS
        for_rows(work, job, rows, 1 if everything else workers_for(rows))
        return take_cells(table, data, verdicts)
    finally:
        free_fields(table)


cdef void scan_lines(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Py_ssize_t row
    for row in range(first, last):
        job.verdicts[row] = scan_line(
            job, job.data + job.lines[4 * row], job.data + job.lines[4 * row + 1], row
        )


cdef inline int32_t scan_line(
    Job* job, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    cdef const uint8_t* name
    cdef Py_ssize_t size, pairs = 0, bare_words = 0
    cdef Cell cell
    while True:
        at = name = after_spaces(at, end)
        if at == end:
            break
        while at < end and at[0] not in b' \t="':
            at += 1
        size = at - name
        if size and at < end and at[0] == c"=":
            at, pairs = read_value(job, at + 1, end, LOG_BACKSLASHES, &cell), pairs + 1
            if at:
                keep(job, name, size, cell, row)
        else:
            at, bare_words = read_value(job, name, end, PLAIN, &cell), bare_words + 1
        if not at:
            return OPEN_QUOTE if pairs else NO_PAIRS
    if pairs and bare_words:
        add_to(&job.bare_words, bare_words)
    return RECORD if pairs else NO_PAIRS


cdef void scan_elements(
    void* context, int worker, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef const uint8_t* at
    cdef const uint8_t* end
    cdef Py_ssize_t row
    for row in range(first, last):
        at = job.data + job.elements[row].start
        end = at + job.elements[row].size
        while at and at < end:
            at = scan_element(job, at + 1, end, row)


cdef inline const uint8_t* scan_element(
    Job* job, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    """From after its opening bracket. Returns its end, or NULL where it has no such form."""
    cdef uint8_t[LONGEST_NAME] name
    cdef const uint8_t* element = at
    cdef const uint8_t* parameter
    cdef Py_ssize_t prefix, size
    cdef Cell cell
    while at < end and at[0] not in b" ]":
        at += 1
    prefix = at - element + 1
    while at < end and at[0] == c" ":
        at = parameter = after_spaces(at, end)
        while at < end and at[0] not in b"=]":
            at += 1
        size = prefix + (at - parameter)
        if at == end or at[0] == c"]":
            break
        at = read_value(job, at + 1, end, PARAMETER_BACKSLASHES, &cell)
        if not at:
            return NULL
        if size <= LONGEST_NAME:
            memcpy(name, element, prefix - 1)
            name[prefix - 1] = c"."
            memcpy(name + prefix, parameter, size - prefix)
        keep(job, name, size, cell, row)
    return at + 1 if at < end else NULL


cdef inline const uint8_t* read_value(
    const Job* job, const uint8_t* at, const uint8_t* end, uint8_t escapes, Cell* cell
) noexcept nogil:
    """Returns its end, or NULL if its quote is not closed. Only quotes may hold `escapes`."""
    cdef bint quoted = at < end and at[0] == c'"'
    at += quoted
    cell[0] = Cell(at - job.data, 0, TEXT, PLAIN)
    while not quoted and at < end and at[0] not in b" \t":
        at += 1
    while quoted and at < end and at[0] != c'"':
        if at[0] == c"\\" and end - at > 1:
            cell.escapes, at = escapes, at + 1
        at += 1
    cell.size = at - job.data - cell.start
    if quoted and at == end:
        return NULL
    return at + quoted


cdef inline void keep(
    Job* job, const uint8_t* name, Py_ssize_t size, Cell cell, Py_ssize_t row
) noexcept nogil:
    cdef Fields* table = job.table
    cdef int index = 0
    if size <= LONGEST_NAME and (table.everything or table.initials[initial(name, size)]):
        index = find_field(table, name, size)
    if index:
        store(table, index, row, cell)
    elif table.everything:
        job.left_out += 1
