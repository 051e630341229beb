from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from streampipe.sketches.heavy_hitters._labels cimport Label

# How to show a key. sketch.py lists the kinds in the same order.
cdef enum:
    NO_KEYS, NUMBERS, ADDRESSES, TEXTS, BOOLEANS
    MIXED  # numbers and text, from a field that turned from one to the other

cdef struct Counter:
    uint64_t[2] key
    double seen
    double unseen

cdef struct Sketch:
    Counter* counters
    Label** labels  # if the keys are text: one for each counter, or NULL where there is none
    uint32_t size
    uint32_t room
    double floor
    double total
    int64_t count
    uint8_t key_kind
    uint8_t fractional

cdef struct Index:
    uint32_t* slots  # 1 + a counter's position, or 0
    uint64_t mask
    Py_ssize_t room
    const Sketch* of  # whose counters it finds now, or NULL


cdef inline bint has_labels(uint8_t key_kind) noexcept nogil:
    return key_kind == TEXTS or key_kind == MIXED


cdef inline bint outranks(const Counter* a, const Counter* b) noexcept nogil:
    """Ties go by key, so that which are listed does not depend on the order of arrival."""
    if a.seen != b.seen:
        return a.seen > b.seen
    return a.key[0] < b.key[0] or (a.key[0] == b.key[0] and a.key[1] < b.key[1])


cdef int resize(Sketch* sketch, Py_ssize_t room) except -1 nogil
cdef void clear(Sketch* sketch) noexcept nogil
cdef int index_for(Index* index, const Sketch* sketch, Py_ssize_t counters) except -1 nogil
cdef Py_ssize_t position_of(const Index* index, const uint64_t* key) noexcept nogil
cdef int add(
    Sketch* sketch, Index* index, Py_ssize_t capacity, const uint64_t* keys,
    const double* weights, Py_ssize_t n,
) except -1 nogil
cdef int absorb(
    Sketch* sketch, Index* index, Py_ssize_t capacity, const Sketch* theirs
) except -1 nogil
