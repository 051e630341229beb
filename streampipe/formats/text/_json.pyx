"""Checks lines of JSON, and finds the values of their fields without building any object."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy, memset

from streampipe.formats.text._cells cimport BACKSLASHES, MALFORMED, PLAIN, RECORD, Cell, adopt
from streampipe.formats.text._spelling cimport (
    ABSENT, BOOLEAN, FLOAT, INTEGER, NESTED, TEXT, Number, is_digit, read_hex, read_number,
    unescape,
)

cdef enum:
    FIELDS = 1024
    SLOTS = 4 * FIELDS
    LONGEST_NAME = 512
    DEEPEST = 32
    NOWHERE = -1  # as a name's length: inside a list, where values have no name
    TOO_LONG = -2
    # Below this, taking the GIL back could cost more than the work.
    LINES_WORTH_A_RELEASE = 512

MAX_FIELDS, MAX_NAME = FIELDS, LONGEST_NAME


cdef struct Field:
    uint8_t* name
    Py_ssize_t size
    Cell* cells
    int follower  # the field that came next last time, which spares most hashing


cdef struct Scan:
    const uint8_t* data
    const uint8_t* end
    Py_ssize_t row, rows, left_out
    bint everything, out_of_memory
    int count, last
    uint8_t[LONGEST_NAME + 16] name
    uint8_t[256] initials  # of the names in `fields`, so that most others need no hashing
    uint16_t[SLOTS] slots
    Field[FIELDS + 1] fields  # from 1; field 0 stands for the start of a line


def scan_json(
    const uint8_t[::1] data, const int64_t[:, ::1] lines, int32_t[::1] verdicts,
    list names, bint everything,
):
    """The cells of the fields in `names`, or of `everything`, and the values past the limits."""
    cdef Scan* scan = <Scan*>malloc(sizeof(Scan))
    cdef Field* field
    cdef bytes name
    cdef Py_ssize_t row
    cdef int index
    cdef dict found = {}
    if not scan:
        raise MemoryError
    memset(scan.slots, 0, sizeof(scan.slots))
    memset(scan.initials, 0, sizeof(scan.initials))
    scan.data, scan.rows, scan.everything = &data[0], lines.shape[0], True
    scan.count = scan.last = scan.left_out = scan.out_of_memory = scan.fields[0].follower = 0
    try:
        for name in names:
            find_field(scan, name, len(name))
        scan.everything = everything
        if scan.rows < LINES_WORTH_A_RELEASE:
            scan_lines(scan, &lines[0, 0], &verdicts[0])
        else:
            with nogil:
                scan_lines(scan, &lines[0, 0], &verdicts[0])
        if scan.out_of_memory:
            raise MemoryError
        for index in range(1, scan.count + 1):
            field = &scan.fields[index]
            if field.cells:
                for row in range(scan.rows):
                    if verdicts[row] != RECORD:
                        field.cells[row].tag = ABSENT
                cells, field.cells = adopt(data, field.cells, scan.rows), NULL
                found[field.name[:field.size].decode("utf-8", "backslashreplace")] = cells
        return found, scan.left_out
    finally:
        for index in range(1, scan.count + 1):
            free(scan.fields[index].name)
            free(scan.fields[index].cells)
        free(scan)


cdef void scan_lines(Scan* scan, const int64_t* lines, int32_t* verdicts) noexcept nogil:
    cdef const uint8_t* at
    cdef Py_ssize_t row
    for row in range(scan.rows):
        scan.row, scan.last, scan.end = row, 0, scan.data + lines[4 * row + 1]
        at = skip_space(scan.data + lines[4 * row], scan.end)
        at += at < scan.end and at[0] == 0x1E  # the record separator of RFC 7464
        at = read_object(scan, at + 1, 0, 0) if at < scan.end and at[0] == c"{" else NULL
        verdicts[row] = RECORD if at and skip_space(at, scan.end) == scan.end else MALFORMED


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
        at = read_string(key, end, &escapes)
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
    cdef const uint8_t* after
    cdef Cell cell
    if at == end:
        return NULL
    cell.escapes = PLAIN
    if at[0] == c'"':
        cell.tag, at = TEXT, at + 1
        after = read_string(at, end, &cell.escapes)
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
        after = read_scalar(at, end, &cell.tag)
    if after and named >= 0 and (scan.everything or scan.initials[initial(scan.name, named)]):
        cell.start, cell.size = at - scan.data, after - at - (cell.tag == TEXT)
        keep(scan, named, cell)
    scan.left_out += named == TOO_LONG and scan.everything
    return after


cdef inline const uint8_t* read_string(
    const uint8_t* at, const uint8_t* end, uint8_t* escapes
) noexcept nogil:
    """From after the opening quote."""
    cdef uint64_t word, ones = 0x0101010101010101ULL
    escapes[0] = PLAIN
    while True:
        while end - at >= 8:  # eight at a time, up to a quote, a backslash or a control character
            memcpy(&word, at, 8)
            word = ~word & (ones << 7) & (
                ((word ^ (ones * 0x22)) - ones) | ((word ^ (ones * 0x5C)) - ones)
                | (word - ones * 0x20)
            )
            if word:
                at += first_marked(word)
                break
            at += 8
        if at == end or at[0] < 0x20:
            return NULL
        if at[0] == c'"':
            return at + 1
        if at[0] == c"\\":
            escapes[0] = BACKSLASHES
            at += 1
            if at == end or not (
                at[0] in b'"\\/bfnrt' or (at[0] == c"u" and read_hex(at + 1, end) >= 0)
            ):
                return NULL
        at += 1


cdef extern from *:
    """
    #if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    #define first_marked(word) (__builtin_ctzll(word) >> 3)
    #else
    #define first_marked(word) 0
    #endif
    """
    int first_marked(uint64_t word) noexcept nogil


cdef inline const uint8_t* read_scalar(
    const uint8_t* at, const uint8_t* end, uint8_t* tag
) noexcept nogil:
    cdef const uint8_t* first = at
    cdef Number number
    at += at[0] == c"-"
    if at == end or not is_digit(at[0]):
        return read_word(first, end, tag)
    at = at + 1 if at[0] == c"0" else skip_digits(at, end)
    tag[0] = INTEGER if at - first < 19 else read_number(first, at, c".", 0, &number)
    if at < end and at[0] == c".":
        tag[0], at = FLOAT, skip_digits(at + 1, end)
    if at and at < end and at[0] in b"eE":
        tag[0], at = FLOAT, skip_digits(at + 1 + (end - at > 1 and at[1] in b"+-"), end)
    return at


cdef const uint8_t* read_word(const uint8_t* at, const uint8_t* end, uint8_t* tag) noexcept nogil:
    # JSON has no NaN or Infinity, but Python and others write them.
    cdef const char* word = (
        "true" if at[0] == c"t" else "false" if at[0] == c"f" else "null" if at[0] == c"n"
        else "NaN" if at[0] == c"N" else "Infinity" if at[0] == c"I" else "-Infinity"
    )
    tag[0] = BOOLEAN if at[0] in b"tf" else ABSENT if at[0] == c"n" else FLOAT
    while word[0]:
        if at == end or at[0] != word[0]:
            return NULL
        at, word = at + 1, word + 1
    return at


cdef inline const uint8_t* skip_digits(const uint8_t* at, const uint8_t* end) noexcept nogil:
    cdef const uint8_t* first = at
    while at < end and is_digit(at[0]):
        at += 1
    return at if at > first else NULL


cdef inline const uint8_t* skip_space(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and at[0] <= c" " and at[0] in b" \t\r\n":
        at += 1
    return at


cdef inline uint8_t initial(const uint8_t* name, Py_ssize_t size) noexcept nogil:
    return <uint8_t>(name[0] + 37 * size) if size else 0


cdef inline void keep(Scan* scan, Py_ssize_t named, Cell cell) noexcept nogil:
    cdef int index = scan.fields[scan.last].follower
    cdef Field* field = &scan.fields[index]
    if not (index and field.size == named and memcmp(field.name, scan.name, named) == 0):
        index = find_field(scan, scan.name, named)
        if not index:
            scan.left_out += scan.everything
            return
        scan.fields[scan.last].follower, field = index, &scan.fields[index]
    scan.last = index
    if not field.cells:
        field.cells = <Cell*>calloc(scan.rows, sizeof(Cell))
    if field.cells:
        field.cells[scan.row] = cell
    else:
        scan.out_of_memory = True


cdef int find_field(Scan* scan, const uint8_t* name, Py_ssize_t size) noexcept nogil:
    """Its index, or 0 if it is not to be kept."""
    cdef uint64_t mixed = size
    cdef Py_ssize_t i
    cdef Field* field
    for i in range(size):
        mixed = mixed * 33 + name[i]
    cdef size_t slot = (mixed * 0x9E3779B97F4A7C15ULL >> 40) % SLOTS
    while scan.slots[slot]:
        field = &scan.fields[scan.slots[slot]]
        if field.size == size and memcmp(field.name, name, size) == 0:
            return scan.slots[slot]
        slot = (slot + 1) % SLOTS
    if not scan.everything or scan.count == FIELDS:
        return 0
    field = &scan.fields[scan.count + 1]
    field.name, field.size, field.cells, field.follower = <uint8_t*>malloc(size + 1), size, NULL, 0
    if not field.name:
        scan.out_of_memory = True
        return 0
    memcpy(field.name, name, size)
    scan.initials[initial(name, size)] = True
    scan.count += 1
    scan.slots[slot] = scan.count
    return scan.count
