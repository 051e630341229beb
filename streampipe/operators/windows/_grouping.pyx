"""Numbers each distinct key in order of first appearance, and sorts rows by that number."""

import os

cimport cython
from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, qsort, realloc
from libc.string cimport memcmp, memcpy

from streampipe.batch._buffer cimport resized
from streampipe.batch._prefetch cimport prefetch
from streampipe.sketches.keys._hashing cimport slot_hash

from streampipe.batch._dictionary import check_codes

cdef enum:
    AHEAD = 24  # rows, which take about as long as one fetch from memory
    BLOCK = 64

# The secret decides only where a key is indexed, never its number.
cdef uint64_t[2] SECRET
SECRET[0], SECRET[1] = memoryview(os.urandom(16)).cast("Q")


@cython.final
cdef class KeyTable:
    """Holds up to `limit` keys of `width` words. Any further key gets the number `limit`."""

    cdef readonly Py_ssize_t width, size
    cdef public Py_ssize_t limit
    cdef uint64_t* keys
    cdef uint32_t* index  # 1 + a key's number, or 0
    cdef Py_ssize_t room
    cdef uint64_t mask

    def __init__(self, Py_ssize_t width, Py_ssize_t limit):
        self.width, self.limit = width, limit
        self.grow()

    def __dealloc__(self):
        free(self.keys)
        free(self.index)

    cdef int grow(self) except -1 nogil:
        cdef Py_ssize_t i, room = max(16, 2 * self.room)
        cdef void* keys = realloc(self.keys, room * self.width * 8)
        if keys != NULL:
            self.keys = <uint64_t*>keys
        cdef void* index = calloc(4 * room, 4)
        if keys == NULL or index == NULL:
            free(index)
            with gil:
                raise MemoryError
        free(self.index)
        self.index, self.room, self.mask = <uint32_t*>index, room, 4 * room - 1
        for i in range(self.size):
            self.find(&self.keys[i * self.width], self.hash(&self.keys[i * self.width]))[0] = i + 1
        return 0

    cdef inline uint64_t hash(self, const uint64_t* key) noexcept nogil:
        cdef Py_ssize_t i
        cdef uint64_t slot = slot_hash(key[0], key[1], SECRET)
        for i in range(2, self.width, 2):
            slot = slot_hash(key[i] ^ slot, key[i + 1], SECRET)
        return slot

    cdef inline void fetch(
        self, const uint64_t* keys, Py_ssize_t count, uint64_t* slots
    ) noexcept nogil:
        """Hash some keys, and have the memory that finding them will read brought in together."""
        cdef Py_ssize_t i, number
        for i in range(count):
            prefetch(keys + (i + 2 * BLOCK) * self.width)
            slots[i] = self.hash(keys + i * self.width)
            prefetch(&self.index[slots[i] & self.mask])
        for i in range(count):
            number = <Py_ssize_t>self.index[slots[i] & self.mask] - 1
            prefetch(self.keys + number * self.width)

    cdef inline uint32_t* find(self, const uint64_t* key, uint64_t slot) noexcept nogil:
        cdef Py_ssize_t i
        cdef uint64_t different
        cdef const uint64_t* held
        while self.index[slot & self.mask]:
            held = &self.keys[(self.index[slot & self.mask] - 1) * self.width]
            different = (held[0] ^ key[0]) | (held[1] ^ key[1])
            for i in range(2, self.width):
                different |= held[i] ^ key[i]
            if not different:
                break
            slot += 1
        return &self.index[slot & self.mask]

    def number(self, const uint64_t[:, ::1] keys, int32_t[::1] numbers, int64_t[::1] new_rows):
        """Fill `numbers`, and `new_rows` with each new key's row. Returns the rows left over."""
        cdef Py_ssize_t row, known = self.size, left_over = 0
        cdef uint32_t* slot
        cdef uint64_t[BLOCK] hashes
        with nogil:
            for row in range(keys.shape[0]):
                if row % BLOCK == 0:
                    self.fetch(&keys[row, 0], min(keys.shape[0] - row, BLOCK), hashes)
                slot = self.find(&keys[row, 0], hashes[row % BLOCK])
                if slot[0]:
                    numbers[row] = slot[0] - 1
                elif self.size >= self.limit:
                    numbers[row] = self.limit
                    left_over += 1
                else:
                    memcpy(&self.keys[self.size * self.width], &keys[row, 0], self.width * 8)
                    numbers[row], new_rows[self.size - known] = self.size, row
                    self.size += 1
                    slot[0] = self.size
                    if self.size == self.room:
                        self.grow()
        return left_over


def first_uses(const int32_t[::1] codes, int32_t[::1] by_code, int64_t[::1] rows):
    """Fill `rows` with the first of each code that is -1 in `by_code`. Returns how many."""
    cdef Py_ssize_t row, found = 0
    cdef int32_t known
    check_codes(codes, by_code.shape[0])
    with nogil:
        for row in range(min(codes.shape[0], rows.shape[0])):
            known = by_code[codes[row]]
            rows[found] = row
            found += known < 0
            by_code[codes[row]] = max(known, 0)
    return found


cdef struct Text:
    uint64_t head  # its first eight bytes, as a number that sorts as they do
    const uint8_t* data
    int32_t size
    int32_t entry


cdef int by_bytes(const void* first, const void* second) noexcept nogil:
    cdef const Text* a = <const Text*>first
    cdef const Text* b = <const Text*>second
    if a.head != b.head:
        return -1 if a.head < b.head else 1
    cdef int order = memcmp(a.data, b.data, min(a.size, b.size))
    return order if order else a.size - b.size


def rank_texts(const uint8_t[::1] data, const int64_t[::1] offsets, int64_t[::1] ranks):
    """Number the entries of a dictionary in the order of their texts. Equal ones rank alike."""
    cdef Py_ssize_t i, at, count = min(ranks.shape[0], offsets.shape[0] - 1), rank = 0
    cdef Py_ssize_t shared = offsets[1] if count else 0  # bytes that they all start with
    cdef Text* texts = <Text*>resized(NULL, count * sizeof(Text))
    cdef Text* text
    with nogil:
        for i in range(1, count):
            at, shared = 0, min(shared, offsets[i + 1] - offsets[i])
            while at < shared and data[offsets[i] + at] == data[at]:
                at += 1
            shared = at
        for i in range(count):
            text = &texts[i]
            text[0] = Text(0, &data[offsets[i] + shared], offsets[i + 1] - offsets[i] - shared, i)
            for at in range(min(text.size, 8)):
                text.head |= <uint64_t>text.data[at] << (56 - 8 * at)
        qsort(texts, count, sizeof(Text), by_bytes)
        for i in range(count):
            rank += i > 0 and by_bytes(&texts[i - 1], &texts[i]) != 0
            ranks[texts[i].entry] = rank
    free(texts)


def count_rows(const int32_t[::1] numbers, int64_t[::1] counts):
    cdef Py_ssize_t row
    with nogil:
        for row in range(numbers.shape[0]):
            counts[numbers[row]] += 1


cdef inline void place(
    const int32_t[::1] numbers, int64_t* cursors, const uint8_t* values, uint8_t* out, size_t width
) noexcept nogil:
    cdef Py_ssize_t row, last = numbers.shape[0] - 1
    for row in range(numbers.shape[0]):
        prefetch(out + width * cursors[numbers[min(row + AHEAD, last)]])
        memcpy(out + width * cursors[numbers[row]], values + width * row, width)
        cursors[numbers[row]] += 1


def place_rows(
    const int32_t[::1] numbers,
    int64_t[::1] cursors,
    const uint8_t[::1] values,
    uint8_t[::1] out,
    Py_ssize_t width,
):
    """Copy each row's value to where its number's cursor is in `out`, and move that cursor on."""
    if values.shape[0] != width * numbers.shape[0]:
        raise ValueError("there must be one value for each row")
    with nogil:  # a width that the compiler knows makes each copy one move
        if width == 16:
            place(numbers, &cursors[0], &values[0], &out[0], 16)
        elif width == 8:
            place(numbers, &cursors[0], &values[0], &out[0], 8)
        elif width == 4:
            place(numbers, &cursors[0], &values[0], &out[0], 4)
        else:
            place(numbers, &cursors[0], &values[0], &out[0], width)


def runs_in_order(const int64_t[::1] times, int64_t width, Py_ssize_t most):
    """The number of each pane and the row where it ends, if the times never go back a pane.

    Otherwise, or if there are more than `most` panes, None.
    """
    cdef Py_ssize_t i, row = 0, count = times.shape[0]
    cdef uint64_t start, offset, span, beyond
    cdef list runs = []
    while row < count:
        number = <object>times[row] // width
        if len(runs) == most or (runs and number <= runs[len(runs) - 1][0]):
            return None
        first = max(number * width, <object>INT64_MIN)
        last = min((number + 1) * width - 1, <object>INT64_MAX)
        start, span = <int64_t>first, last + 1 - first
        while row + BLOCK <= count:  # the top bit says whether any is outside, with no branch
            beyond = 0
            for i in range(row, row + BLOCK):
                offset = <uint64_t>times[i] - start
                beyond |= offset | (span - 1 - offset)
            if beyond >> 63:
                break
            row += BLOCK
        while row < count and <uint64_t>times[row] - start < span:
            row += 1
        runs.append((number, row))
    return runs
