cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t


@cython.final
cdef class DictionaryBuilder:
    cdef readonly Py_ssize_t size
    cdef uint8_t* data
    cdef int64_t* offsets
    cdef uint64_t* slots  # half of a text's hash, then 1 + its code; or 0
    cdef Py_ssize_t data_room, room, slot_count, indexed

    cdef int32_t code_of(self, const uint8_t* text, Py_ssize_t size) except -1 nogil
    cdef int32_t append(self, const uint8_t* text, Py_ssize_t size) except -1 nogil
    cdef int grow_index(self) except -1 nogil
