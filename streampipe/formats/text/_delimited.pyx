"""Cuts lines into cells at a delimiter."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcmp

from streampipe.formats.text._cells cimport (
    DOUBLED_QUOTES, MALFORMED, NO_RECORD, PLAIN, RECORD, Cell, Cells, adopt,
)
from streampipe.formats.text._spelling cimport ABSENT, TEXT

cdef enum Quoting:
    NEVER
    STRICT
    WHERE_WELL_FORMED

cdef enum:
    LINES_WORTH_A_RELEASE = 512


cdef struct Table:
    const uint8_t* data
    Cell** columns  # NULL for one that is not wanted
    Py_ssize_t width, header_size, unset_size
    const uint8_t* header
    const uint8_t* unset
    uint8_t delimiter, quoting


def scan_delimited(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts, list wanted,
    uint8_t delimiter, uint8_t quoting, bytes header=b"", bytes unset=b"",
):
    """The cells of each column, or None where `wanted` is false.

    A line that repeats `header`, or has only empty cells, is no record. `unset` is an absent cell.
    """
    cdef Py_ssize_t i, rows = lines.shape[0]
    cdef Table table = Table(
        &data[0], <Cell**>calloc(len(wanted), sizeof(Cell*)), len(wanted), len(header), len(unset),
        header, unset, delimiter, quoting,
    )
    cdef list found = [None] * table.width
    if not table.columns:
        raise MemoryError
    try:
        for i in range(table.width):
            if wanted[i]:
                found[i] = adopt(data, <Cell*>calloc(rows, sizeof(Cell)), rows)
                table.columns[i] = (<Cells>found[i]).cells
                if not table.columns[i]:
                    raise MemoryError
        if rows < LINES_WORTH_A_RELEASE:
            scan_lines(&table, &lines[0, 0], &verdicts[0], rows)
        else:
            with nogil:
                scan_lines(&table, &lines[0, 0], &verdicts[0], rows)
        return found
    finally:
        free(table.columns)


cdef void scan_lines(
    Table* table, const int64_t* lines, int32_t* verdicts, Py_ssize_t rows
) noexcept nogil:
    cdef Py_ssize_t row, i
    for row in range(rows):
        verdicts[row] = scan_line(
            table, table.data + lines[4 * row], table.data + lines[4 * row + 1], row
        )
        if verdicts[row] != RECORD:
            for i in range(table.width):
                if table.columns[i]:
                    table.columns[i][row].tag = ABSENT


cdef inline int32_t scan_line(
    Table* table, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    cdef int32_t count = 0, filled = 0
    cdef Cell cell
    if end - at == table.header_size and memcmp(at, table.header, end - at) == 0:
        return NO_RECORD
    while True:
        at = read_cell(table, at, end, &cell)
        if not at:
            return MALFORMED
        count += 1
        if cell.size:
            filled = count
            if count <= table.width and table.columns[count - 1] and not (
                cell.size == table.unset_size
                and memcmp(table.data + cell.start, table.unset, cell.size) == 0
            ):
                table.columns[count - 1][row] = cell
        if at == end:
            break
        at += 1
    if not filled:
        return NO_RECORD
    return RECORD if filled <= table.width <= count else count


cdef inline const uint8_t* read_cell(
    Table* table, const uint8_t* at, const uint8_t* end, Cell* cell
) noexcept nogil:
    """Returns the delimiter or `end` after the cell, or NULL for a misplaced quote."""
    cdef const uint8_t* after
    cdef const uint8_t* last
    cell.tag = TEXT
    while at < end and at[0] == c" " and table.quoting != NEVER:
        at += 1
    if table.quoting != NEVER and at < end and at[0] == c'"':
        after = read_quoted(table, at + 1, end, cell)
        if after or table.quoting == STRICT:
            return after
    after = <const uint8_t*>memchr(at, table.delimiter, end - at)
    after = last = after if after else end
    while last > at and (last - 1)[0] == c" " and table.quoting != NEVER:
        last -= 1
    cell.start, cell.size, cell.escapes = at - table.data, last - at, PLAIN
    return after


cdef const uint8_t* read_quoted(
    Table* table, const uint8_t* at, const uint8_t* end, Cell* cell
) noexcept nogil:
    cell.start, cell.escapes = at - table.data, PLAIN
    while True:
        at = <const uint8_t*>memchr(at, c'"', end - at)
        if not at:
            return NULL
        at += 1
        if at == end or at[0] != c'"':
            break
        cell.escapes, at = DOUBLED_QUOTES, at + 1
    cell.size = at - 1 - table.data - cell.start
    while at < end and at[0] == c" " and table.delimiter != c" ":
        at += 1
    return at if at == end or at[0] == table.delimiter else NULL
