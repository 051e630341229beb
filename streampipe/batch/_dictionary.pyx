"""Texts as UTF-8 bytes end to end, where entry i is `data[offsets[i]:offsets[i + 1]]`."""

import os

cimport cython
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

cdef extern from *:
    ctypedef uint64_t uint128_t "__uint128_t"

# The secret keeps crafted text from aiming at one slot. It never decides a code.
cdef uint64_t[2] SECRET
SECRET[0], SECRET[1] = memoryview(os.urandom(16)).cast("Q")


cdef inline uint64_t mix(uint64_t a, uint64_t b) noexcept nogil:
    cdef uint128_t product = <uint128_t>(a ^ SECRET[0]) * (b ^ SECRET[1])
    return <uint64_t>product ^ <uint64_t>(product >> 64)


cdef inline uint32_t hash_text(const uint8_t* text, Py_ssize_t size) noexcept nogil:
    cdef uint64_t state = size, head = 0, tail = 0
    if size >= 8:
        while size > 16:
            memcpy(&head, text, 8)
            memcpy(&tail, text + 8, 8)
            state = mix(head, tail ^ state)
            text, size = text + 16, size - 16
        memcpy(&head, text + min(size - 8, 0), 8)
        memcpy(&tail, text + size - 8, 8)
    elif size >= 4:
        memcpy(&head, text, 4)
        memcpy(&tail, text + size - 4, 4)
    elif size:
        head = text[0] | text[size // 2] << 8 | text[size - 1] << 16
    return mix(mix(head, tail), state) >> 32


cdef void* resized(void* memory, size_t size) except NULL nogil:
    memory = realloc(memory, size)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


@cython.final
cdef class DictionaryBuilder:
    """Numbers texts from 0 as they are added. For one thread at a time."""

    def __cinit__(self):
        self.room, self.data_room = 64, 1024
        self.data = <uint8_t*>resized(NULL, self.data_room)
        self.offsets = <int64_t*>resized(NULL, (self.room + 1) * sizeof(int64_t))
        self.offsets[0] = 0
        self.grow_index()

    def __dealloc__(self):
        free(self.data)
        free(self.offsets)
        free(self.slots)

    cdef int32_t code_of(self, const uint8_t* text, Py_ssize_t size) except -1 nogil:
        """The code that this method gave the same text before, or a new one."""
        cdef uint64_t hashed = hash_text(text, size), mask = self.slot_count - 1
        cdef uint64_t place = hashed & mask
        cdef int32_t code
        while self.slots[place]:
            if self.slots[place] >> 32 == hashed:
                code = <uint32_t>self.slots[place] - 1
                if self.offsets[code + 1] - self.offsets[code] == size and memcmp(
                    self.data + self.offsets[code], text, size
                ) == 0:
                    return code
            place = (place + 1) & mask
        code = self.append(text, size)
        self.slots[place] = hashed << 32 | <uint64_t>(code + 1)
        self.indexed += 1
        if 4 * self.indexed > self.slot_count:
            self.grow_index()
        return code

    cdef int32_t append(self, const uint8_t* text, Py_ssize_t size) except -1 nogil:
        """A new code, with no search: for texts that seldom repeat."""
        cdef int64_t used = self.offsets[self.size]
        if self.size == self.room:
            if self.room > INT32_MAX // 2:
                with gil:
                    raise MemoryError
            self.offsets = <int64_t*>resized(self.offsets, (2 * self.room + 1) * sizeof(int64_t))
            self.room *= 2
        if used + size > self.data_room:
            self.data = <uint8_t*>resized(self.data, 2 * (used + size))
            self.data_room = 2 * (used + size)
        memcpy(self.data + used, text, size)
        self.size += 1
        self.offsets[self.size] = used + size
        return self.size - 1

    cdef int grow_index(self) except -1 nogil:
        cdef Py_ssize_t i, count = max(512, 4 * self.slot_count)
        cdef uint64_t place
        cdef uint64_t* slots = <uint64_t*>calloc(count, sizeof(uint64_t))
        if slots == NULL:
            with gil:
                raise MemoryError
        for i in range(self.slot_count):
            if self.slots[i]:
                place = self.slots[i] >> 32
                while slots[place & (count - 1)]:
                    place += 1
                slots[place & (count - 1)] = self.slots[i]
        free(self.slots)
        self.slots, self.slot_count = slots, count
        return 0

    def add_strings(self, list texts not None, int32_t[::1] codes):
        """Fill `codes` with each string's. None counts as empty text."""
        cdef Py_ssize_t row, size = 0
        cdef const char* utf8 = NULL
        cdef bytes encoded
        if codes.shape[0] != len(texts):
            raise ValueError("there must be one code for each text")
        for row in range(codes.shape[0]):
            text = texts[row] or ""
            try:
                utf8 = PyUnicode_AsUTF8AndSize(text, &size)
            except UnicodeEncodeError:
                encoded = text.encode("utf-8", "surrogatepass")
                utf8, size = encoded, len(encoded)
            codes[row] = self.code_of(<const uint8_t*>utf8, size)

    def add_entries(
        self,
        const uint8_t[::1] data,
        const int64_t[::1] offsets,
        const int32_t[::1] entries,
        int32_t[::1] codes,
        bint distinct,
    ):
        """Add each chosen entry of another dictionary once, and fill `codes` with the new codes."""
        cdef Py_ssize_t row, count = offsets.shape[0] - 1, size
        cdef int32_t entry
        cdef const uint8_t* text
        if codes.shape[0] != entries.shape[0]:
            raise ValueError("there must be one code for each entry")
        check_codes(entries, count)
        cdef int32_t* known = <int32_t*>calloc(count + 1, sizeof(int32_t))  # 1 + its new code
        if known == NULL:
            raise MemoryError
        try:
            with nogil:
                for row in range(entries.shape[0]):
                    entry = entries[row]
                    if not known[entry]:
                        text, size = &data[offsets[entry]], offsets[entry + 1] - offsets[entry]
                        known[entry] = 1 + (
                            self.code_of(text, size) if distinct else self.append(text, size)
                        )
                    codes[row] = known[entry] - 1
        finally:
            free(known)

    def buffers(self):
        """Copies of the bytes, and of the offsets as int64."""
        return (
            self.data[:self.offsets[self.size]],
            (<uint8_t*>self.offsets)[:(self.size + 1) * sizeof(int64_t)],
        )


cpdef int check_codes(const int32_t[::1] codes, Py_ssize_t count) except -1:
    cdef Py_ssize_t row
    cdef uint32_t highest = 0
    for row in range(codes.shape[0]):
        highest = max(highest, <uint32_t>codes[row])
    if codes.shape[0] and highest >= count:
        raise ValueError("a code is not in its dictionary")
    return 0


def to_strings(const uint8_t[::1] data, const int64_t[::1] offsets):
    cdef Py_ssize_t i
    return [
        PyUnicode_DecodeUTF8(<char*>&data[offsets[i]], offsets[i + 1] - offsets[i], "surrogatepass")
        for i in range(offsets.shape[0] - 1)
    ]


def spell_out(const uint8_t[::1] data, const int64_t[::1] offsets, const int32_t[::1] codes):
    """A builder that holds an entry for each code, in order."""
    cdef DictionaryBuilder rows = DictionaryBuilder()
    cdef Py_ssize_t row
    check_codes(codes, offsets.shape[0] - 1)
    with nogil:
        for row in range(codes.shape[0]):
            rows.append(&data[offsets[codes[row]]], offsets[codes[row] + 1] - offsets[codes[row]])
    return rows
