cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from streampipe.sketches.heavy_hitters._sketch cimport Index, Sketch

cdef struct Rows:
    const uint64_t* keys
    const double* weights  # or NULL
    uint8_t key_kind
    bint maybe_fractional
    # If the keys are text: each row's code in a dictionary, and that dictionary.
    const int32_t* codes
    const uint8_t* data
    const int64_t* offsets


@cython.final
cdef class Counters:
    cdef readonly Py_ssize_t capacity, listed, groups
    cdef Py_ssize_t room
    cdef Sketch* sketches
    cdef Index index

    cdef int add_runs(
        self, const int64_t[::1] ids, const int64_t[::1] starts, const Rows* rows
    ) except -1 nogil
    cdef int learn_labels(
        self, Sketch* sketch, const Rows* rows, Py_ssize_t start, Py_ssize_t end
    ) except -1 nogil
    cdef int trim(self, Sketch* sketch) except -1 nogil
    cdef int merge_one(self, Sketch* sketch, const Sketch* theirs) except -1 nogil
