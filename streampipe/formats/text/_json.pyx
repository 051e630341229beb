"""Checks lines of JSON, and finds the values of their fields without building any object.

Most lines have the shape of the one before: the same bytes between their values. Such a line is
read by comparing those bytes. Any other is read in full, and its shape is kept for the next.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy

from streampipe.formats.text._blocks cimport block_at, differing
from streampipe.formats.text._cells cimport MALFORMED, PLAIN, RECORD, Cell
from streampipe.formats.text._json_fields cimport (
    DENSE_FIELDS, FIELDS, LONGEST_NAME, Field, Fields, find_field, free_fields, initial, name_of,
    store, take_cells,
)
from streampipe.formats.text._json_values cimport read_scalar, read_string, skip_space
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport NESTED, TEXT, unescape

cdef enum:
    DEEPEST = 32
    STEPS = 128
    NOWHERE = -1  # as a name's length: inside a list, where values have no name
    TOO_LONG = -2
    NO_SHAPE = -1

MAX_FIELDS, MAX_NAME = FIELDS, LONGEST_NAME


cdef struct Step:
    # The bytes before one value, or after the last.
    const uint8_t* literal
    Py_ssize_t size
    Cell* cells  # where the value goes, or NULL
    int depth


cdef struct Scan:
    # One thread's place in the lines.
    Fields* table
    const uint8_t* data
    const uint8_t* limit
    const uint8_t* end
    const int64_t* lines
    int32_t* verdicts
    Py_ssize_t row, left_out, repeats, repeated_row
    int last, repeated, steps
    const uint8_t* after_value
    Step[STEPS + 1] shape
    uint8_t[LONGEST_NAME + 16] name
    int32_t[FIELDS + 1] followers  # the field that came next last time, which spares most hashing
    int32_t[FIELDS + 1] seen_in  # 1 + the last row that gave the field a value


def scan_json(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts,
    list names, bint everything,
):
    """The cells of the fields in `names`, or of `everything`, and what could not be kept.

    That is the number of values past the limits, and of values whose field came again in the same
    line. The first of those is given by its row and name.
    """
    cdef Py_ssize_t rows = lines.shape[0]
    cdef int i, workers = 1 if everything else workers_for(rows)  # fields are kept in first order
    cdef Fields* table = <Fields*>calloc(1, sizeof(Fields))
    cdef Scan* scans = <Scan*>calloc(workers, sizeof(Scan))
    cdef bytes name
    try:
        if not (table and scans):
            raise MemoryError
        table.rows, table.everything = rows, True
        for name in names:
            find_field(table, name, len(name))
        table.everything, table.dense = everything, table.count + DENSE_FIELDS
        for i in range(workers):
            scans[i].table, scans[i].lines, scans[i].verdicts = table, &lines[0, 0], &verdicts[0]
            scans[i].data, scans[i].limit = &data[0], &data[0] + data.shape[0]
            scans[i].steps = NO_SHAPE
        for_rows(scan_lines, scans, rows, workers)
        found, left_out, repeats, firsts = take_cells(table, data, verdicts), 0, 0, []
        for i in range(workers):
            left_out, repeats = left_out + scans[i].left_out, repeats + scans[i].repeats
            if scans[i].repeats:
                firsts.append((scans[i].repeated_row, name_of(&table.fields[scans[i].repeated])))
        return found, left_out, repeats, min(firsts, default=None)
    finally:
        free_fields(table)
        free(scans)


cdef void scan_lines(void* scans, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Scan* scan = <Scan*>scans + worker
    cdef const uint8_t* at
    cdef Py_ssize_t row
    for row in range(first, last):
        at = scan.data + scan.lines[4 * row]
        scan.row, scan.end = row, scan.data + scan.lines[4 * row + 1]
        scan.verdicts[row] = RECORD if fits_shape(scan, at) or read_line(scan, at) else MALFORMED


cdef inline bint fits_shape(Scan* scan, const uint8_t* at) noexcept nogil:
    """If it does not, the cells that it has stored are the ones that `read_line` will store."""
    cdef const uint8_t* end = scan.end
    cdef const uint8_t* limit = scan.limit
    cdef const uint8_t* after
    cdef const Step* step = scan.shape
    cdef const Step* closing = step + scan.steps
    cdef Cell cell
    while step <= closing and end - at >= step.size:
        if step.size > 16:
            if memcmp(at, step.literal, step.size):
                return False
        elif differing(block_at(at, limit), block_at(step.literal, limit)) & ~(-1 << step.size):
            return False
        at += step.size
        if step == closing or at == end:
            return step == closing and at == end
        cell.escapes = PLAIN
        if at[0] == c'"':
            cell.tag, at = TEXT, at + 1
            after = read_string(at, end, limit, &cell.escapes)
        elif at[0] == c"[" and step.depth < DEEPEST:
            cell.tag, after = NESTED, read_list(scan, at + 1, step.depth + 1)
        else:
            after = read_scalar(at, end, limit, &cell.tag)
        if not after:
            return False
        if step.cells:
            cell.start, cell.size = at - scan.data, after - at - (cell.tag == TEXT)
            step.cells[scan.row] = cell
        at, step = after, step + 1
    return False


cdef bint read_line(Scan* scan, const uint8_t* at) noexcept nogil:
    cdef Py_ssize_t repeats = scan.repeats
    scan.last, scan.steps, scan.after_value = 0, 0, at
    at = skip_space(at, scan.end)
    at += at < scan.end and at[0] == 0x1E  # the record separator of RFC 7464
    at = read_object(scan, at + 1, 0, 0) if at < scan.end and at[0] == c"{" else NULL
    if not at or skip_space(at, scan.end) != scan.end:
        scan.steps, scan.repeats = NO_SHAPE, repeats
        return False
    if scan.steps != NO_SHAPE:
        scan.shape[scan.steps] = Step(scan.after_value, scan.end - scan.after_value, NULL, 0)
    return True


# Each reader below returns the first byte after what it read, or NULL for a mistake.

cdef const uint8_t* read_object(
    Scan* scan, const uint8_t* at, Py_ssize_t prefix, int depth
) noexcept nogil:
    """From after the brace. The first `prefix` bytes of `scan.name` go before each key."""
    cdef const uint8_t* end = scan.end
    cdef const uint8_t* key
    cdef Py_ssize_t size
    cdef uint8_t escapes
    at = skip_space(at, end)
    if at < end and at[0] == c"}":
        return at + 1
    while at < end and at[0] == c'"':
        key = at + 1
        at = read_string(key, end, scan.limit, &escapes)
        if not at:
            return NULL
        size = at - 1 - key
        if prefix < 0 or prefix + size >= LONGEST_NAME:
            size = NOWHERE if prefix == NOWHERE else TOO_LONG
        elif escapes:
            size = prefix + unescape(key, at - 1, scan.name + prefix)
        else:
            if size <= 16 and end - key >= 16:  # a copy of a fixed size needs no call
                memcpy(scan.name + prefix, key, 16)
            else:
                memcpy(scan.name + prefix, key, size)
            size += prefix
        at = skip_space(at, end)
        if at == end or at[0] != c":":
            return NULL
        at = read_value(scan, skip_space(at + 1, end), size, depth)
        if not at:
            return NULL
        at = skip_space(at, end)
        if at == end or at[0] != c",":
            return at + 1 if at < end and at[0] == c"}" else NULL
        at = skip_space(at + 1, end)
    return NULL


cdef const uint8_t* read_list(Scan* scan, const uint8_t* at, int depth) noexcept nogil:
    at = skip_space(at, scan.end)
    if at < scan.end and at[0] == c"]":
        return at + 1
    while True:
        at = read_value(scan, at, NOWHERE, depth)
        if not at:
            return NULL
        at = skip_space(at, scan.end)
        if at == scan.end or at[0] != c",":
            return at + 1 if at < scan.end and at[0] == c"]" else NULL
        at = skip_space(at + 1, scan.end)


cdef inline const uint8_t* read_value(
    Scan* scan, const uint8_t* at, Py_ssize_t named, int depth
) noexcept nogil:
    cdef const uint8_t* end = scan.end
    cdef const uint8_t* start = at
    cdef const uint8_t* after
    cdef Cell cell
    cdef Cell* cells = NULL
    if at == end:
        return NULL
    cell.escapes = PLAIN
    if at[0] == c'"':
        cell.tag, at = TEXT, at + 1
        after = read_string(at, end, scan.limit, &cell.escapes)
    elif at[0] == c"{" or at[0] == c"[":
        if depth >= DEEPEST:
            return NULL
        cell.tag = NESTED
        if at[0] == c"[":
            after = read_list(scan, at + 1, depth + 1)
        else:
            after = skip_space(at + 1, end)
            if after == end or after[0] != c"}":
                if named >= 0:
                    scan.name[named] = c"."
                return read_object(scan, after, named + (named >= 0), depth + 1)
            after += 1
    else:
        after = read_scalar(at, end, scan.limit, &cell.tag)
    if not after or named == NOWHERE:
        return after
    if named == TOO_LONG:
        leave_out(scan)
    elif scan.table.everything or scan.table.initials[initial(scan.name, named)]:
        cell.start, cell.size = at - scan.data, after - at - (cell.tag == TEXT)
        cells = keep(scan, named, cell)
    if 0 <= scan.steps < STEPS:
        scan.shape[scan.steps] = Step(scan.after_value, start - scan.after_value, cells, depth)
        scan.steps, scan.after_value = scan.steps + 1, after
    else:
        scan.steps = NO_SHAPE
    return after


cdef inline Cell* keep(Scan* scan, Py_ssize_t named, Cell cell) noexcept nogil:
    """Returns where the same field of the next line may be stored, if anywhere."""
    cdef Fields* table = scan.table
    cdef int index = scan.followers[scan.last]
    cdef Field* field = &table.fields[index]
    cdef Cell* cells
    if not (index and field.size == named and memcmp(field.name, scan.name, named) == 0):
        index = find_field(table, scan.name, named)
        if not index:
            leave_out(scan)
            return NULL
        scan.followers[scan.last] = index
    if scan.seen_in[index] == scan.row + 1:
        if not scan.repeats:
            scan.repeated, scan.repeated_row = index, scan.row
        scan.steps, scan.repeats = NO_SHAPE, scan.repeats + 1
    scan.last, scan.seen_in[index] = index, scan.row + 1
    cells = store(table, index, scan.row, cell)
    if not cells:
        scan.steps = NO_SHAPE
    return cells


cdef inline void leave_out(Scan* scan) noexcept nogil:
    if scan.table.everything:
        scan.steps, scan.left_out = NO_SHAPE, scan.left_out + 1
