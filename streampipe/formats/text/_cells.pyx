"""One field of many lines, as places in their buffer, and its conversion to arrays.

A conversion fills `outcomes` with GOOD, MISSING or WRONG for each row.
"""

from cpython.conversion cimport PyOS_string_to_double
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport floor
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from streampipe.formats.text._spelling cimport (
    ABSENT, BOOLEAN, FLOAT, HUGE, INTEGER, NESTED, PADDED, PLACEHOLDER, TAGS, TEXT, Number, Tag,
    read_number, unescape,
)

cdef extern from "<strings.h>" nogil:
    int strncasecmp(const char* first, const char* second, size_t size)

cdef enum:
    REMEMBERED_BITS = 11

# Each is exact as a double, so one product or quotient with exact digits is rounded correctly.
cdef double[23] POWERS
POWERS[:] = [float(f"1e{power}") for power in range(23)]


cdef Cells adopt(const uint8_t[::1] data, Cell* cells, Py_ssize_t rows):
    """Takes over `cells`, which came from calloc."""
    cdef Cells made = Cells.__new__(Cells)
    made.data, made.cells, made.rows, made.point = data, cells, rows, c"."
    return made


cdef class Cells:
    def __dealloc__(self):
        free(self.cells)

    def counts(self):
        """How many are integers, floats, huge, padded, booleans, text and nested."""
        cdef Py_ssize_t[TAGS] n
        cdef Py_ssize_t row
        memset(n, 0, sizeof(n))
        for row in range(self.rows):
            n[self.cells[row].tag] += 1
        return n[1], n[2], n[3], n[4], n[5], n[6], n[7]

    def interpret(self, uint8_t point, uint8_t grouping, tuple placeholders):
        """Tell which of the cells that are text spell a number, a truth value or a gap."""
        cdef Py_ssize_t row, longest = max(map(len, placeholders), default=0)
        cdef Cell* cell
        cdef const uint8_t* at
        cdef Number number
        self.point, self.grouping = point, grouping
        for row in range(self.rows):
            cell = &self.cells[row]
            if cell.tag != TEXT:
                continue
            at = &self.data[cell.start]
            cell.tag = read_number(at, at + cell.size, point, grouping, &number)
            if cell.tag == TEXT:
                cell.tag = word_tag(at, cell.size)
            if cell.size <= longest and at[:cell.size] in placeholders:
                cell.tag = PLACEHOLDER

    def integers(self, int64_t[::1] values, uint8_t[::1] outcomes):
        cdef Py_ssize_t row
        cdef Cell* cell
        cdef const uint8_t* at
        cdef Number number
        cdef double real
        for row in range(self.rows):
            cell = &self.cells[row]
            values[row], outcomes[row] = 0, GOOD
            if cell.tag == INTEGER or cell.tag == PADDED:
                at = &self.data[cell.start]
                read_number(at, at + cell.size, self.point, self.grouping, &number)
                values[row] = <int64_t>(0 - number.digits if number.negative else number.digits)
            elif cell.tag == FLOAT:
                real = self.rounded(cell)
                if real == floor(real) and abs(real) < 2.0 ** 53:
                    values[row] = <int64_t>real
                else:
                    outcomes[row] = WRONG
            else:
                outcomes[row] = refusal(cell)

    def floats(self, double[::1] values, uint8_t[::1] outcomes, bint may_round):
        """An integer that a double cannot hold is WRONG, unless it `may_round`."""
        cdef Py_ssize_t row
        cdef Cell* cell
        cdef const uint8_t* at
        cdef Number number
        cdef Tag tag
        cdef double value
        for row in range(self.rows):
            cell = &self.cells[row]
            values[row], outcomes[row] = 0, GOOD
            if not INTEGER <= cell.tag <= PADDED:
                outcomes[row] = refusal(cell)
                continue
            at = &self.data[cell.start]
            tag = read_number(at, at + cell.size, self.point, self.grouping, &number)
            if tag != TEXT and number.digits >> 53 == 0 and -22 <= number.exponent <= 22:
                value = <double>number.digits
                if number.exponent < 0:
                    value /= POWERS[-number.exponent]
                else:
                    value *= POWERS[number.exponent]
                values[row] = -value if number.negative else value
            elif cell.tag == FLOAT or may_round or (
                tag != HUGE and <uint64_t><double>number.digits == number.digits
            ):
                values[row] = self.rounded(cell)
            else:
                outcomes[row] = WRONG

    def booleans(self, uint8_t[::1] values, uint8_t[::1] outcomes, bint by_letter):
        """`by_letter` accepts T, F, 1 and 0 too."""
        cdef Py_ssize_t row
        cdef Cell* cell
        for row in range(self.rows):
            cell = &self.cells[row]
            if cell.tag == BOOLEAN or (
                by_letter and cell.tag and cell.size == 1 and self.data[cell.start] in b"TFtf10"
            ):
                values[row], outcomes[row] = self.data[cell.start] in b"Tt1", GOOD
            else:
                values[row], outcomes[row] = 0, refusal(cell)

    def texts(self, uint8_t[::1] outcomes, bint nested=False, bint anything=False):
        """The cells that are text, or `nested`, or `anything`. What is not UTF-8 is WRONG."""
        cdef list texts = [None] * self.rows
        # Keys repeat, and making a string costs several times as much as finding an earlier one.
        cdef int[1 << REMEMBERED_BITS] remembered
        cdef Py_ssize_t row, earlier
        cdef uint64_t slot
        cdef Cell* cell
        cdef Cell* other
        memset(remembered, 0xFF, sizeof(remembered))
        for row in range(self.rows):
            cell = &self.cells[row]
            if cell.tag == ABSENT or not (anything or cell.tag == (NESTED if nested else TEXT)):
                outcomes[row] = refusal(cell)
                continue
            outcomes[row] = GOOD
            slot = quick_hash(&self.data[cell.start], cell.size) >> (64 - REMEMBERED_BITS)
            earlier = remembered[slot]
            if earlier >= 0:
                other = &self.cells[earlier]
                if other.size == cell.size and other.escapes == cell.escapes and memcmp(
                    &self.data[other.start], &self.data[cell.start], cell.size
                ) == 0:
                    texts[row] = texts[earlier]
                    continue
            try:
                texts[row] = self.decoded(cell, NULL)
                remembered[slot] = row
            except UnicodeDecodeError:
                outcomes[row] = WRONG
        return texts

    def spelling(self, Py_ssize_t row):
        """One cell's text, in which a byte that is not UTF-8 is a surrogate."""
        if not 0 <= row < self.rows:
            raise IndexError(row)
        return self.decoded(&self.cells[row], "surrogateescape")

    cdef str decoded(self, const Cell* cell, const char* errors):
        cdef const uint8_t* at = &self.data[cell.start]
        cdef bytearray plain
        cdef Py_ssize_t size
        if cell.escapes == BACKSLASHES:
            plain = bytearray(cell.size)
            size = unescape(at, at + cell.size, plain)
            return PyUnicode_DecodeUTF8(plain, size, <char*>errors)
        text = PyUnicode_DecodeUTF8(<char*>at, cell.size, <char*>errors)
        return text.replace('""', '"') if cell.escapes == DOUBLED_QUOTES else text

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


cdef inline Outcome refusal(const Cell* cell) noexcept:
    return MISSING if cell.tag == ABSENT or cell.tag == PLACEHOLDER else WRONG


cdef inline bint spells(const uint8_t* at, size_t size, const char* word, size_t length) noexcept:
    return size == length and strncasecmp(<const char*>at, word, length) == 0


cdef Tag word_tag(const uint8_t* at, size_t size) noexcept:
    if spells(at, size, "true", 4) or spells(at, size, "false", 5):
        return BOOLEAN
    if size and at[0] == c"-":
        at, size = at + 1, size - 1
    if spells(at, size, "nan", 3) or spells(at, size, "inf", 3) or spells(at, size, "infinity", 8):
        return FLOAT
    return TEXT


cdef inline uint64_t quick_hash(const uint8_t* at, size_t size) noexcept:
    """Of the first and last eight bytes. A collision only costs a string."""
    cdef uint64_t head = 0, tail = 0
    cdef size_t i
    if size >= 8:
        memcpy(&head, at, 8)
        memcpy(&tail, at + size - 8, 8)
    else:
        for i in range(size):
            head = head << 8 | at[i]
    head = (head + size) * 0x9E3779B97F4A7C15ULL
    return (head ^ (head >> 32) ^ tail) * 0xBF58476D1CE4E5B9ULL
