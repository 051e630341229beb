"""One field of many lines, as places in their buffer, and its conversion to numbers.

A conversion fills `outcomes` with GOOD, MISSING or WRONG for each row.
"""

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport NAN, floor, isnan
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memset

from streampipe.batch._prefetch cimport prefetch
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport (
    ABSENT, BOOLEAN, DURATION, FLOAT, HUGE, INTEGER, PADDED, PLACEHOLDER, TAGS, TEXT, Number, Tag,
    is_digit, read_number,
)
from streampipe.formats.text._values cimport to_double, to_seconds

cdef extern from "<strings.h>" nogil:
    int strncasecmp(const char* first, const char* second, size_t size)

cdef enum:
    AHEAD = 24  # rows, whose text is asked for early


cdef struct Reading:
    const uint8_t* data
    Cell* cells
    Value* values
    const uint8_t* placeholders  # each after a byte that gives its size
    Py_ssize_t placeholders_size
    uint8_t[256] initials  # of the placeholders
    uint8_t point, grouping
    bint durations, first, again


cdef Cells adopt(const uint8_t[::1] data, Cell* cells, Py_ssize_t rows):
    """Takes over `cells`, which came from calloc."""
    if cells == NULL:
        raise MemoryError
    cdef Cells made = Cells.__new__(Cells)
    made.data, made.cells, made.rows, made.point = data, cells, rows, c"."
    return made


def cells_between(const uint8_t[::1] data, const int64_t[::1] offsets):
    """A cell of text for each entry of a dictionary."""
    cdef Py_ssize_t row, rows = offsets.shape[0] - 1
    cdef Cells made = adopt(data, <Cell*>calloc(rows + 1, sizeof(Cell)), rows)
    for row in range(rows):
        if not 0 <= offsets[row] <= offsets[row + 1] <= min(data.shape[0], 0xFFFFFFFFLL):
            raise ValueError("an entry lies outside its buffer")
        made.cells[row] = Cell(offsets[row], offsets[row + 1] - offsets[row], TEXT, PLAIN)
    return made


cdef class Cells:
    """With `places`, these are only the cells that have a value, and those are their rows."""

    def __dealloc__(self):
        free(self.cells)
        free(self.values)

    def spread(self, Py_ssize_t rows):
        """A cell for each of `rows`."""
        if self.places is None:
            return self
        cdef const int32_t[::1] places = self.places
        cdef Cells made = adopt(self.data, <Cell*>calloc(rows + 1, sizeof(Cell)), rows)
        cdef Py_ssize_t i
        for i in range(min(self.rows, places.shape[0])):
            if 0 <= places[i] < rows:
                made.cells[places[i]] = self.cells[i]
        return made

    def counts(self):
        """How many are integers, floats, huge, padded, durations, booleans, text and nested."""
        cdef Py_ssize_t[4][<int>TAGS] n  # in four lanes, so that no count waits for the one before
        cdef Py_ssize_t row
        memset(n, 0, sizeof(n))
        for row in range(self.rows):
            n[row & 3][self.cells[row].tag] += 1
        return [n[0][row] + n[1][row] + n[2][row] + n[3][row] for row in range(1, PLACEHOLDER)]

    def interpret(self, uint8_t point, uint8_t grouping, tuple placeholders, bint durations=False):
        """Tell which cells of text spell a number, a truth value or a gap, and read the numbers.

        A second call with the same marks looks only at what is still text.
        """
        cdef Reading reading
        cdef Py_ssize_t row
        cdef bytes listed = b"".join([bytes([len(p)]) + p for p in placeholders if len(p) < 256])
        reading.first = self.values == NULL
        reading.again = not reading.first and (point, grouping) == (self.point, self.grouping)
        if self.values == NULL:
            self.values = <Value*>malloc((self.rows + 1) * sizeof(Value))
            if self.values == NULL:
                raise MemoryError
        self.point = reading.point = point
        self.grouping = reading.grouping = grouping
        reading.data, reading.cells, reading.values = &self.data[0], self.cells, self.values
        reading.placeholders, reading.placeholders_size = listed, len(listed)
        reading.durations = durations
        memset(reading.initials, 0, sizeof(reading.initials))
        for placeholder in placeholders:
            reading.initials[placeholder[0] if placeholder else 0] = True
        for_rows(interpret_rows, &reading, self.rows, workers_for(self.rows))
        for row in range(self.rows):
            if self.cells[row].tag in (FLOAT, HUGE) and isnan(self.values[row].real):
                self.values[row].real = self.rounded(&self.cells[row])

    def integers(self, int64_t[::1] values, uint8_t[::1] outcomes):
        cdef Py_ssize_t row
        cdef uint8_t tag
        cdef double real
        self.check(values.shape[0], outcomes.shape[0])
        for row in range(self.rows):
            tag, real = self.cells[row].tag, self.values[row].real
            if tag == INTEGER or tag == PADDED:
                values[row], outcomes[row] = self.values[row].whole, GOOD
            elif tag == FLOAT and real == floor(real) and abs(real) < 2.0 ** 53:
                values[row], outcomes[row] = <int64_t>real, GOOD
            else:
                values[row], outcomes[row] = 0, refusal(tag)

    def floats(self, double[::1] values, uint8_t[::1] outcomes, bint may_round):
        """An integer that a double cannot hold is WRONG, unless it `may_round`."""
        cdef Py_ssize_t row
        cdef uint8_t tag
        cdef Value value
        self.check(values.shape[0], outcomes.shape[0])
        for row in range(self.rows):
            tag, value = self.cells[row].tag, self.values[row]
            if tag == FLOAT or tag == DURATION or (tag == HUGE and may_round):
                values[row], outcomes[row] = value.real, GOOD
            elif (tag == INTEGER or tag == PADDED) and (may_round or fits_a_double(value.whole)):
                values[row], outcomes[row] = <double>value.whole, GOOD
            else:
                values[row], outcomes[row] = 0, refusal(tag)

    def booleans(self, uint8_t[::1] values, uint8_t[::1] outcomes, bint by_letter):
        """`by_letter` accepts T, F, 1 and 0 too."""
        cdef Py_ssize_t row
        cdef Cell* cell
        if min(values.shape[0], outcomes.shape[0]) < self.rows:
            raise ValueError("there must be room for each row")
        for row in range(self.rows):
            cell = &self.cells[row]
            if cell.tag == BOOLEAN or (
                by_letter and cell.tag and cell.size == 1 and self.data[cell.start] in b"TFtf10"
            ):
                values[row], outcomes[row] = self.data[cell.start] in b"Tt1", GOOD
            else:
                values[row], outcomes[row] = 0, refusal(cell.tag)

    def refuse_odd_spellings(self, uint8_t[::1] outcomes, bint only_quoted):
        """Mark as WRONG each number that says less than its spelling: 007, +49 or 1.10."""
        cdef Py_ssize_t row
        cdef Cell* cell
        self.check(self.rows, outcomes.shape[0])
        for row in range(self.rows):
            cell = &self.cells[row]
            if only_quoted and not (cell.start and self.data[cell.start - 1] == c'"'):
                continue
            if INTEGER <= cell.tag <= PADDED and is_odd(
                &self.data[cell.start], &self.data[cell.start] + cell.size, cell.tag, self.point
            ):
                outcomes[row] = WRONG

    def spelling(self, Py_ssize_t row):
        """One cell's text, in which a byte that is not UTF-8 is a surrogate."""
        if not 0 <= row < self.rows:
            raise IndexError(row)
        cdef Cell* cell = &self.cells[row]
        cdef bytearray plain = bytearray(cell.size + 1)
        cdef Py_ssize_t size = without_escapes(&self.data[0], cell, plain)
        return plain[:size].decode("utf-8", "surrogateescape")

    cdef int check(self, Py_ssize_t first, Py_ssize_t second) except -1:
        if self.values == NULL or min(first, second) < self.rows:
            raise ValueError("the cells must be interpreted, and there must be room for each row")
        return 0

    cdef double rounded(self, const Cell* cell) except? -1:
        cdef const uint8_t* at = &self.data[cell.start]
        cdef char[64] small
        cdef bytearray longer = bytearray(cell.size + 1) if cell.size >= 64 else None
        cdef char* plain = &small[0] if longer is None else <char*>longer
        cdef Py_ssize_t i, size = 0
        for i in range(cell.size):
            if at[i] != self.grouping and at[i] < 0x80:
                plain[size] = c"." if at[i] == self.point else at[i]
                size += 1
        plain[size] = 0
        return PyOS_string_to_double(plain, NULL, NULL)


cdef void interpret_rows(
    void* context, int worker, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    cdef Reading* reading = <Reading*>context
    cdef Py_ssize_t row
    cdef Cell* cell
    for row in range(first, last):
        cell = &reading.cells[row]
        prefetch(reading.data + reading.cells[min(row + AHEAD, last - 1)].start)
        if cell.tag == TEXT or (INTEGER <= cell.tag <= PADDED and not reading.again):
            cell.tag = interpreted(reading, cell, &reading.values[row])


cdef inline Tag interpreted(const Reading* reading, const Cell* cell, Value* value) noexcept nogil:
    """A float that is left as NaN is for `Cells.rounded`."""
    cdef const uint8_t* at = reading.data + cell.start
    cdef Number number
    cdef Tag tag
    if reading.initials[at[0] if cell.size else 0] and is_placeholder(reading, at, cell.size):
        return PLACEHOLDER
    tag = read_short(at, cell.size, reading.point, &number)
    if tag == TEXT:
        tag = read_number(at, at + cell.size, reading.point, reading.grouping, &number)
    if tag == INTEGER or tag == PADDED:
        value.whole = <int64_t>(0 - number.digits if number.negative else number.digits)
    elif tag != TEXT:
        value.real = to_double(&number)
    else:
        value.real = seconds_in(reading, cell) if reading.durations else NAN
        if not isnan(value.real):
            return DURATION
        return FLOAT if cell.tag == FLOAT and reading.first else word_tag(at, cell.size)
    return tag


cdef inline Tag read_short(
    const uint8_t* at, Py_ssize_t size, uint8_t point, Number* number
) noexcept nogil:
    """The usual number, such as 12 or 0.5, in one loop. For any other it gives TEXT."""
    cdef Py_ssize_t i, mark = size
    cdef uint64_t digits = 0
    if not 0 < size <= 18 or not is_digit(at[0]):
        return TEXT
    for i in range(size):
        if is_digit(at[i]):
            digits = digits * 10 + (at[i] - c"0")
        elif at[i] == point and mark == size:
            mark = i
        else:
            return TEXT
    number[0] = Number(digits, min(mark + 1 - size, 0), False)
    return FLOAT if mark < size else PADDED if size > 1 and at[0] == c"0" else INTEGER


cdef double seconds_in(const Reading* reading, const Cell* cell) noexcept nogil:
    cdef uint8_t[64] plain  # JSON may escape the micro sign
    if cell.size > sizeof(plain):
        return NAN
    return to_seconds(plain, plain + without_escapes(reading.data, cell, plain), reading.point)


cdef bint is_placeholder(const Reading* reading, const uint8_t* at, size_t size) noexcept nogil:
    cdef const uint8_t* entry = reading.placeholders
    while entry < reading.placeholders + reading.placeholders_size:
        if entry[0] == size and memcmp(entry + 1, at, size) == 0:
            return True
        entry += 1 + entry[0]
    return False


cdef inline bint is_odd(
    const uint8_t* at, const uint8_t* end, uint8_t tag, uint8_t point
) noexcept nogil:
    if at[0] == c"+" or tag == PADDED:
        return True
    if tag != FLOAT:
        return False
    at += at[0] == c"-"
    if end - at > 1 and at[0] == c"0" and is_digit(at[1]):
        return True
    cdef const uint8_t* decimals = end
    while decimals > at and is_digit((decimals - 1)[0]):
        decimals -= 1
    return decimals > at and (decimals - 1)[0] == point and end - decimals > 1 and (
        (end - 1)[0] == c"0"
    )


cdef inline bint fits_a_double(int64_t whole) noexcept nogil:
    cdef uint64_t size = -<uint64_t>whole if whole < 0 else <uint64_t>whole
    return size >> 53 == 0 or <uint64_t><double>size == size


cdef inline Outcome refusal(uint8_t tag) noexcept nogil:
    return MISSING if tag == ABSENT or tag == PLACEHOLDER else WRONG


cdef inline bint is_word(
    const uint8_t* at, size_t size, const char* word, size_t length
) noexcept nogil:
    return size == length and strncasecmp(<const char*>at, word, length) == 0


cdef Tag word_tag(const uint8_t* at, size_t size) noexcept nogil:
    if is_word(at, size, "true", 4) or is_word(at, size, "false", 5):
        return BOOLEAN
    if size and at[0] == c"-":
        at, size = at + 1, size - 1
    if is_word(at, size, "nan", 3) or is_word(at, size, "inf", 3):
        return FLOAT
    return FLOAT if is_word(at, size, "infinity", 8) else TEXT
