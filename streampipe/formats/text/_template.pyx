"""Cuts lines into cells by templates, in which fields alternate with fixed text.

A field ends at the first place where it can, so a line takes linear time.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcmp

from streampipe.formats.text._blocks cimport Block, block_at, equal_to, lowest_bit
from streampipe.formats.text._cells cimport (
    HASHES, LOG_BACKSLASHES, PLAIN, RECORD, Cell, Cells, adopt,
)
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport ABSENT, TEXT, is_digit
from streampipe.formats.text._syslog_header cimport (
    MESSAGE, Header, after_spaces, looks_like, read_header,
)

cdef enum Shape:  # as in template.py
    NOTHING
    ANY
    WORD
    LIST
    NUMBER
    REQUEST
    PROXIED_REQUEST
    ENDPOINT
    TAIL
    VERBATIM
    LOCAL_TIME


cdef struct Step:  # a field, and the fixed text after it
    int32_t shape, literal_start, literal_size, is_last
    int32_t[4] columns  # of the field and of its parts. Column 0 is never wanted.


cdef struct Job:
    const uint8_t* data
    const uint8_t* limit
    const int64_t* lines
    int32_t* verdicts
    const Step* steps
    const uint8_t* literals
    Cell** columns  # NULL for one that is not wanted
    Py_ssize_t step_count, width
    uint8_t escapes, lead
    bint in_syslog


def scan_templates(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts, list wanted,
    const int32_t[:, ::1] steps, bytes literals, uint8_t lead, bint in_syslog,
):
    """The cells of each column, or None where `wanted` is false. `lead` begins an escape.

    A line that fits no template gets the number, from 1, of the step that came furthest.
    """
    cdef Py_ssize_t i, rows = lines.shape[0]
    cdef Job job = Job(
        &data[0], &data[0] + data.shape[0], &lines[0, 0], &verdicts[0], <const Step*>&steps[0, 0],
        literals, <Cell**>calloc(len(wanted), sizeof(Cell*)), steps.shape[0], len(wanted),
        HASHES if lead == c"#" else LOG_BACKSLASHES if lead else PLAIN, lead, in_syslog,
    )
    cdef list found = [None] * job.width
    if not job.columns:
        raise MemoryError
    try:
        for i in range(job.width):
            if wanted[i]:
                found[i] = adopt(data, <Cell*>calloc(rows, sizeof(Cell)), rows)
                job.columns[i] = (<Cells>found[i]).cells
        for_rows(scan_lines, &job, rows, workers_for(rows))
        return found
    finally:
        free(job.columns)


def cells_at(const uint8_t[::1] data, const int64_t[:] starts, const int64_t[:] ends):
    """A cell for each span of `data`. One that is empty or a dash is absent."""
    cdef Py_ssize_t row, rows = min(starts.shape[0], ends.shape[0])
    cdef Cells made = adopt(data, <Cell*>calloc(rows + 1, sizeof(Cell)), rows)
    for row in range(rows):
        if not 0 <= starts[row] <= ends[row] <= min(data.shape[0], 0xFFFFFFFFLL):
            raise ValueError("a span lies outside its buffer")
        if has_value(&data[0] + starts[row], &data[0] + ends[row]):
            made.cells[row] = Cell(starts[row], ends[row] - starts[row], TEXT, PLAIN)
    return made


cdef void scan_lines(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Job job = (<Job*>context)[0]  # a copy that no store can alias
    cdef const uint8_t* at
    cdef const uint8_t* end
    cdef Header header
    cdef Py_ssize_t row
    for row in range(first, last):
        at, end = job.data + job.lines[4 * row], job.data + job.lines[4 * row + 1]
        if job.in_syslog:
            if read_header(at, end, &header):
                at = header.parts[<int>MESSAGE].at
            at = after_spaces(at, end)
        job.verdicts[row] = scan_line(&job, at, end, row)


cdef inline int32_t scan_line(
    const Job* job, const uint8_t* line, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    cdef const uint8_t* at = line
    cdef const uint8_t* furthest = NULL
    cdef const uint8_t* after
    cdef Py_ssize_t i = 0, column, verdict = 1
    while i < job.step_count:
        after = take_step(job, &job.steps[i], at, end, row)
        if after and not job.steps[i].is_last:
            at, i = after, i + 1
            continue
        if after and after_spaces(after, end) == end:
            return RECORD
        if not furthest or at > furthest:
            furthest, verdict = at, i + 1
        while not job.steps[i].is_last:
            i += 1
        at, i = line, i + 1
        for column in range(job.width):
            if job.columns[column]:
                job.columns[column][row].tag = ABSENT
    return verdict


cdef inline const uint8_t* take_step(
    const Job* job, const Step* step, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    """Returns the end of the step's fixed text, or NULL if the line does not fit."""
    cdef const uint8_t* literal = job.literals + step.literal_start
    cdef const uint8_t* stop = at
    cdef uint8_t escapes = PLAIN
    if step.shape == NUMBER:
        stop = number_end(at, end)
    elif step.shape == WORD or step.shape == ENDPOINT or step.shape == LIST:
        stop = words_end(at, end, literal[0] if step.literal_size else c" ", step.shape == LIST)
    elif step.shape == LOCAL_TIME:
        stop = words_end(at, end, c" ", False)
        stop = stop + 6 if end - stop >= 6 and stop[1] in b"+-" else NULL
    elif step.shape != NOTHING:
        if not step.literal_size and step.shape != VERBATIM:
            while end > at and (end - 1)[0] in b" \t":
                end -= 1
        stop = text_end(job, at, end, literal, step.literal_size, &escapes)
    if not stop or not starts_with(stop, end, literal, step.literal_size):
        return NULL
    if step.shape == TAIL:
        keep_tail(job, step, at, stop, row)
    elif step.shape == ENDPOINT:
        if not keep_endpoint(job, step, at, stop, row):
            return NULL
    elif step.shape == VERBATIM:
        if job.columns[step.columns[0]]:
            job.columns[step.columns[0]][row] = Cell(at - job.data, stop - at, TEXT, PLAIN)
    elif not (step.shape == NUMBER and stop - at == 2 and looks_like(at, stop, "-1")):
        keep(job, step.columns[0], at, stop, escapes, row)
        if step.shape == REQUEST or step.shape == PROXIED_REQUEST:
            keep_request(job, step, at, stop, escapes, row)
    return stop + step.literal_size


cdef inline bint starts_with(
    const uint8_t* at, const uint8_t* end, const uint8_t* literal, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    if end - at < size:
        return False
    for i in range(size):  # too short to be worth a call of memcmp
        if at[i] != literal[i]:
            return False
    return True


cdef inline const uint8_t* number_end(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """A dash, or nothing at all, is a missing number."""
    at += at < end and at[0] in b"+-"
    while at < end and is_digit(at[0]):
        at += 1
    if looks_like(at, end, ".0"):
        at += 1
        while at < end and is_digit(at[0]):
            at += 1
    return at


cdef inline const uint8_t* words_end(
    const uint8_t* at, const uint8_t* end, uint8_t stop, bint is_list
) noexcept nogil:
    """nginx parts the items of a list by ", " and by " : "."""
    while at < end:
        if is_list and at[0] == c"," and looks_like(at, end, ", "):
            at += 2
        elif at[0] != c" " and at[0] != stop:
            at += 1
        elif is_list and looks_like(at, end, " : "):
            at += 3
        else:
            break
    return at


cdef inline const uint8_t* text_end(
    const Job* job, const uint8_t* at, const uint8_t* end, const uint8_t* literal, Py_ssize_t size,
    uint8_t* escapes,
) noexcept nogil:
    """Where `literal` first comes outside an escape. With no literal, the line's end."""
    cdef Block block
    cdef uint64_t stops
    if not size:
        escapes[0] = job.escapes if memchr(at, job.lead, end - at) else PLAIN
        return end
    while at < end:
        block = block_at(at, job.limit)
        stops = equal_to(block, literal[0]) | equal_to(block, job.lead)
        if not stops:
            at += 16
            continue
        at += lowest_bit(stops)
        if at >= end or starts_with(at, end, literal, size):
            break
        if at[0] == job.lead:
            escapes[0] = job.escapes
            at += job.lead == c"\\"
        at += 1
    return at if at < end else NULL


cdef inline bint has_value(const uint8_t* at, const uint8_t* end) noexcept nogil:
    return end - at > 1 or (end > at and at[0] != c"-")


cdef inline void keep(
    const Job* job, int32_t column, const uint8_t* at, const uint8_t* end, uint8_t escapes,
    Py_ssize_t row,
) noexcept nogil:
    if job.columns[column] and has_value(at, end):
        job.columns[column][row] = Cell(at - job.data, end - at, TEXT, escapes)


cdef inline void keep_request(
    const Job* job, const Step* step, const uint8_t* at, const uint8_t* end, uint8_t escapes,
    Py_ssize_t row,
) noexcept nogil:
    """The method, path and protocol. What is no request, as from a TLS client, has none."""
    cdef const uint8_t* path = at
    cdef const uint8_t* protocol = end
    while path < end and (c"A" <= path[0] <= c"Z" or path[0] in b"-_"):
        path += 1
    if path == at or path == end or path[0] != c" ":
        return
    keep(job, step.columns[1], at, path, PLAIN, row)
    while (protocol - 1)[0] != c" ":
        protocol -= 1
    if protocol - 1 > path and end - protocol > 5 and memcmp(protocol, b"HTTP/", 5) == 0:
        keep(job, step.columns[3], protocol, end, escapes, row)
        end = protocol - 1
    path += 1
    if step.shape == PROXIED_REQUEST and (
        looks_like(path, end, "https://") or looks_like(path, end, "http://")
    ):
        at = <const uint8_t*>memchr(path + 8, c"/", end - path - 8) if end - path > 8 else NULL
        path = at if at else path
    keep(job, step.columns[2], path, end, escapes, row)


cdef inline bint keep_endpoint(
    const Job* job, const Step* step, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    """An address and, after the last colon, a port."""
    cdef const uint8_t* port = end
    while port > at and is_digit((port - 1)[0]):
        port -= 1
    if port == at or (port - 1)[0] != c":":
        return False
    keep(job, step.columns[0], at, port - 1, PLAIN, row)
    keep(job, step.columns[1], port, end, PLAIN, row)
    return True


cdef inline void keep_tail(
    const Job* job, const Step* step, const uint8_t* at, const uint8_t* end, Py_ssize_t row
) noexcept nogil:
    """A number that ends the line, bare or in quotes, and whatever comes before it."""
    cdef const uint8_t* word = end
    while word > at and (word - 1)[0] not in b" \t":
        word -= 1
    cdef bint quoted = end - word > 2 and word[0] == c'"' and (end - 1)[0] == c'"'
    if step.columns[1] and word < end and number_end(word + quoted, end) == end - quoted:
        keep(job, step.columns[1], word + quoted, end - quoted, PLAIN, row)
        end = word - (word > at)
    keep(job, step.columns[0], after_spaces(at, end), end, PLAIN, row)
