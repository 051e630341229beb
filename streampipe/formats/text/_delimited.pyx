"""Cuts lines into cells at a delimiter."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcmp

from streampipe.formats.text._blocks cimport Block, block_at, equal_to, lowest_bit
from streampipe.formats.text._cells cimport (
    DOUBLED_QUOTES, MALFORMED, NO_RECORD, PLAIN, RECORD, Cell, Cells, adopt,
)
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport ABSENT, TEXT

cdef enum Quoting:
    NEVER
    STRICT
    WHERE_WELL_FORMED

cdef enum:
    PLAIN_WIDTH = 256  # the most columns that `scan_plain_line` takes


cdef struct Table:
    const uint8_t* data
    const uint8_t* limit
    const int64_t* lines
    int32_t* verdicts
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
        &data[0], &data[0] + data.shape[0], &lines[0, 0], &verdicts[0],
        <Cell**>calloc(len(wanted), sizeof(Cell*)), len(wanted), len(header), len(unset),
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
        for_rows(scan_lines, &table, rows, workers_for(rows))
        return found
    finally:
        free(table.columns)


cdef void scan_lines(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Table table = (<Table*>context)[0]  # a copy that no store can alias
    cdef const uint8_t* at
    cdef const uint8_t* end
    cdef Py_ssize_t row, i
    cdef bint may_be_plain = table.width <= PLAIN_WIDTH and table.delimiter != c" "
    for row in range(first, last):
        at, end = table.data + table.lines[4 * row], table.data + table.lines[4 * row + 1]
        if end - at == table.header_size and memcmp(at, table.header, end - at) == 0:
            table.verdicts[row] = NO_RECORD
        elif may_be_plain and scan_plain_line(&table, at, end, row):
            table.verdicts[row] = RECORD
        else:
            table.verdicts[row] = scan_line(<Table*>context, at, end, row)
        if table.verdicts[row] != RECORD:
            for i in range(table.width):
                if table.columns[i]:
                    table.columns[i][row].tag = ABSENT


cdef inline bint scan_plain_line(
    const Table* table, const uint8_t* line, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    """Takes only a line with no quote, a first cell, and the right number of delimiters."""
    cdef uint32_t[PLAIN_WIDTH + 33] starts
    cdef Py_ssize_t offset = 0, size = end - line, count = 1, i
    cdef uint64_t delimiters, quotes, within
    cdef Block block
    cdef Cell cell
    if not size or line[0] == table.delimiter or line[0] == c" ":
        return False
    starts[0] = 0
    while offset < size:
        delimiters = quotes = 0
        for i in range(0, 32, 16):
            block = block_at(line + offset + i, table.limit)
            delimiters |= equal_to(block, table.delimiter) << i
            quotes |= equal_to(block, c'"') << i
        within = ~(<uint64_t>-1 << min(size - offset, 32))
        delimiters &= within
        while delimiters:
            starts[count] = offset + lowest_bit(delimiters) + 1
            count, delimiters = count + 1, delimiters & (delimiters - 1)
        if count > table.width or (quotes & within and table.quoting != NEVER):
            return False
        offset += 32
    if count != table.width:
        return False
    starts[count] = size + 1
    for i in range(count):
        if table.columns[i]:
            unquoted(table, line + starts[i], line + starts[i + 1] - 1, &cell)
            if is_set(table, &cell):
                table.columns[i][row] = cell
    return True


cdef inline void unquoted(
    const Table* table, const uint8_t* at, const uint8_t* end, Cell* cell
) noexcept nogil:
    while at < end and at[0] == c" " and table.quoting != NEVER:
        at += 1
    while at < end and (end - 1)[0] == c" " and table.quoting != NEVER:
        end -= 1
    cell[0] = Cell(at - table.data, end - at, TEXT, PLAIN)


cdef inline bint is_set(const Table* table, const Cell* cell) noexcept nogil:
    return cell.size and not (
        cell.size == table.unset_size
        and memcmp(table.data + cell.start, table.unset, cell.size) == 0
    )


cdef int32_t scan_line(
    Table* table, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    cdef int32_t count = 0, filled = 0
    cdef Cell cell
    while True:
        at = read_cell(table, at, end, &cell)
        if not at:
            return MALFORMED
        count += 1
        if cell.size:
            filled = count
            if count <= table.width and table.columns[count - 1] and is_set(table, &cell):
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
    cell.tag = TEXT
    while at < end and at[0] == c" " and table.quoting != NEVER:
        at += 1
    if table.quoting != NEVER and at < end and at[0] == c'"':
        after = read_quoted(table, at + 1, end, cell)
        if after or table.quoting == STRICT:
            return after
    after = <const uint8_t*>memchr(at, table.delimiter, end - at)
    after = after if after else end
    unquoted(table, at, after, cell)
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
