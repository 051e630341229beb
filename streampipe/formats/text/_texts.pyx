"""Cells as codes into a dictionary of their texts."""

from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp, memset

from streampipe.batch._dictionary cimport DictionaryBuilder
from streampipe.batch._prefetch cimport prefetch
from streampipe.formats.text._cells cimport (
    GOOD, MISSING, PLAIN, WRONG, Cell, Cells, without_escapes,
)
from streampipe.formats.text._spelling cimport ABSENT, NESTED, PLACEHOLDER

cdef enum:
    # If most of this many texts differ, looking for repeats costs more than it saves.
    TRIAL_ROWS = 4096
    AHEAD = 24  # rows, whose text is asked for early

# Which cells to accept, as bits.
ANYTHING = ~(1 << ABSENT)
ALL_BUT_GAPS = ANYTHING & ~(1 << PLACEHOLDER)
LISTS = 1 << NESTED
SCALARS = ANYTHING & ~LISTS


def encode(
    Cells field not None, int32_t[::1] codes, uint8_t[::1] outcomes, int accepted, bytes empty
):
    """Fill `codes`, and return their dictionary's builder. A cell that is `empty` is empty text.

    What is not UTF-8 is WRONG, and so is a value whose tag is not `accepted`.
    """
    cdef DictionaryBuilder builder = DictionaryBuilder()
    cdef const uint8_t* data = &field.data[0]
    cdef const uint8_t* blank = empty
    cdef Py_ssize_t blank_size = len(empty)
    if min(codes.shape[0], outcomes.shape[0]) < field.rows:
        raise ValueError("there must be room for each row")
    cdef Job job = Job(
        data, field.cells, field.rows, &codes[0], &outcomes[0], accepted, blank, blank_size
    )
    if field.rows < 512:
        encode_rows(&job, builder)
    else:
        with nogil:
            encode_rows(&job, builder)
    return builder


cdef struct Job:
    const uint8_t* data
    const Cell* cells
    Py_ssize_t rows
    int32_t* codes
    uint8_t* outcomes
    int accepted
    const uint8_t* empty
    Py_ssize_t empty_size


cdef int encode_rows(const Job* job, DictionaryBuilder builder) except -1 nogil:
    cdef Py_ssize_t row, size
    cdef const Cell* cell
    cdef const uint8_t* text
    cdef bint searching = True
    for row in range(job.rows):
        cell = &job.cells[row]
        prefetch(job.data + job.cells[min(row + AHEAD, job.rows - 1)].start)
        if row == TRIAL_ROWS:
            searching = 4 * builder.size < 3 * TRIAL_ROWS
        if not job.accepted >> cell.tag & 1:
            job.codes[row] = 0
            job.outcomes[row] = MISSING if cell.tag == ABSENT or cell.tag == PLACEHOLDER else WRONG
            continue
        job.outcomes[row], text, size = GOOD, job.data + cell.start, cell.size
        if cell.escapes != PLAIN:
            job.codes[row] = code_of_escaped(builder, job.data, cell)
            continue
        if size == job.empty_size and memcmp(text, job.empty, size) == 0:
            size = 0
        job.codes[row] = builder.code_of(text, size) if searching else builder.append(text, size)
    if not builder.size:
        builder.append(job.data, 0)  # a missing row needs a code too
    if not is_ascii(builder.data, builder.offsets[builder.size]):
        refuse_what_is_not_utf8(job, builder)
    return 0


cdef int32_t code_of_escaped(
    DictionaryBuilder builder, const uint8_t* data, const Cell* cell
) except -1 nogil:
    cdef uint8_t* plain = allocated(cell.size)
    try:
        return builder.code_of(plain, without_escapes(data, cell, plain))
    finally:
        free(plain)


cdef int refuse_what_is_not_utf8(const Job* job, DictionaryBuilder builder) except -1 nogil:
    """Its entries are blanked out, so that the whole dictionary is text."""
    cdef uint8_t* invalid = allocated(builder.size)
    cdef Py_ssize_t i, size
    for i in range(builder.size):
        size = builder.offsets[i + 1] - builder.offsets[i]
        invalid[i] = not is_utf8(builder.data + builder.offsets[i], size)
        if invalid[i]:
            memset(builder.data + builder.offsets[i], c"?", size)
    for i in range(job.rows):
        if job.outcomes[i] == GOOD and invalid[job.codes[i]]:
            job.outcomes[i] = WRONG
    free(invalid)
    return 0


cdef uint8_t* allocated(size_t size) except NULL nogil:
    cdef uint8_t* memory = <uint8_t*>malloc(size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline bint is_ascii(const uint8_t* text, Py_ssize_t size) noexcept nogil:
    cdef uint8_t bits = 0
    cdef Py_ssize_t i
    for i in range(size):
        bits |= text[i]
    return bits < 0x80


cdef bint is_utf8(const uint8_t* at, Py_ssize_t size) noexcept nogil:
    """By the table of RFC 3629, section 4: no long forms, no surrogates, nothing past U+10FFFF."""
    cdef const uint8_t* end = at + size
    cdef uint8_t lead, least, most
    cdef int i, following
    while at < end:
        lead = at[0]
        at += 1
        if lead < 0x80:
            continue
        following = 1 + (lead >= 0xE0) + (lead >= 0xF0)
        if not 0xC2 <= lead <= 0xF4 or end - at < following:
            return False
        least = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        most = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for i in range(following):
            if not least <= at[i] <= most:
                return False
            least, most = 0x80, 0xBF
        at += following
    return True
