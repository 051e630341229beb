from libc.stdint cimport int64_t, uint32_t, uint64_t

# How to show a key. sketch.py lists the kinds in the same order.
cdef enum:
    NO_KEYS, NUMBERS, ADDRESSES, TEXTS, BOOLEANS

cdef struct Counter:
    uint64_t[2] key
    double seen
    double unseen


cdef class Counters:
    cdef readonly Py_ssize_t capacity, _size
    cdef public double _floor, total
    cdef public int64_t count, skipped
    cdef public int _key_kind
    cdef public bint _fractional
    cdef public dict _texts  # from the first word of a text's hash to the text
    cdef Counter* counters
    cdef uint32_t* index  # 1 + a counter's position, or 0
    cdef Py_ssize_t allocated
    cdef uint64_t mask

    cdef int reserve(self, Py_ssize_t wanted) except -1 nogil
    cdef void reindex(self) noexcept nogil
    cdef uint32_t* find(self, const uint64_t* key) noexcept nogil
    cdef void purge(self, Py_ssize_t at_least) noexcept nogil
    cdef int add(self, const uint64_t* keys, const double* weights, Py_ssize_t n) except -1 nogil
    cdef learn_texts(self, const uint64_t* keys, list texts, Py_ssize_t start, Py_ssize_t end)
    cdef forget_texts(self)
    cdef expect(self, int key_kind)
