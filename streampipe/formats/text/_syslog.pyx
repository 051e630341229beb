"""Cuts syslog messages into cells, and finds them in a stream that counts their bytes."""

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc
from libc.string cimport memchr

from streampipe.formats.text._cells cimport MALFORMED, PLAIN, RECORD, Cell, Cells, adopt
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport TEXT, is_digit
from streampipe.formats.text._syslog_header cimport (
    MESSAGE, PARTS, Header, Span, after_spaces, looks_like, read_header,
)


cdef struct Job:
    const uint8_t* data
    const int64_t* lines
    int32_t* verdicts
    int16_t* priorities
    Cell** columns  # NULL for one that is not wanted


def scan_syslog(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts,
    int16_t[::1] priorities, list wanted,
):
    """The cells of each part, or None where `wanted` is false. A missing priority is -1."""
    cdef Py_ssize_t i, rows = lines.shape[0]
    cdef list found = [None] * <int>PARTS
    cdef Cell* columns[<int>PARTS]
    cdef Job job = Job(&data[0], &lines[0, 0], &verdicts[0], &priorities[0], &columns[0])
    for i in range(<int>PARTS):
        job.columns[i] = NULL
        if wanted[i]:
            found[i] = adopt(data, <Cell*>calloc(rows, sizeof(Cell)), rows)
            job.columns[i] = (<Cells>found[i]).cells
    for_rows(scan_lines, &job, rows, workers_for(rows))
    return found


cdef void scan_lines(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef const Job* job = <Job*>context
    cdef const uint8_t* end
    cdef Header header
    cdef Span part
    cdef Py_ssize_t row
    cdef int i
    for row in range(first, last):
        end = job.data + job.lines[4 * row + 1]
        if not read_header(after_spaces(job.data + job.lines[4 * row], end), end, &header):
            job.verdicts[row], job.priorities[row] = MALFORMED, -1
            continue
        job.verdicts[row], job.priorities[row] = RECORD, header.priority
        for i in range(<int>PARTS):
            part = header.parts[i]
            if job.columns[i] and (part.at < part.end or i == MESSAGE):
                job.columns[i][row] = Cell(part.at - job.data, part.end - part.at, TEXT, PLAIN)


def split_counted(const uint8_t[::1] data, bint final, int64_t longest, int64_t[:, ::1] lines):
    """Fill `lines` with messages that follow their size (RFC 6587), or else end with the line.

    Returns their number and the bytes that they take. It stops at one of more than `longest`.
    """
    cdef Py_ssize_t count = 0, at = 0, start, end, size = data.shape[0]
    cdef int64_t length
    cdef const uint8_t* found
    with nogil:
        while count < lines.shape[0]:
            while at < size and data[at] in b"\r\n\0":
                at += 1
            start, length = at, 0
            while start < size and start - at < 9 and is_digit(data[start]):
                length, start = length * 10 + data[start] - c"0", start + 1
            if length and looks_like(&data[0] + start, &data[0] + size, " <"):
                start, end = start + 1, start + 1 + length
                if end > size or end - at > longest:
                    break
            else:
                found = <const uint8_t*>memchr(&data[0] + at, c"\n", size - at)
                if not found and (not final or at == size):
                    break
                start, end = at, found - &data[0] if found else size
            at = end
            while end > start and data[end - 1] in b"\r\n\0":
                end -= 1
            lines[count, 0], lines[count, 1] = start, end
            lines[count, 2], lines[count, 3] = count, 0
            count += 1
    return count, at
