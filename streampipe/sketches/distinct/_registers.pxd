cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

cdef struct Sketch:
    uint64_t* hashes  # the distinct ones, in order of arrival, until there are registers
    uint8_t* registers
    int32_t size
    int32_t room
    int64_t count


@cython.final
cdef class Registers:
    cdef readonly int precision
    cdef readonly uint64_t seed
    cdef readonly Py_ssize_t groups
    cdef Py_ssize_t room, exact_limit
    cdef Sketch* sketches
    cdef uint64_t* slots  # the hashes of one sketch as an open-addressed set, where 0 is empty
    cdef Py_ssize_t slot_count, slot_room
    cdef Sketch* indexed  # that sketch

    cdef int make_room(self, Sketch* sketch, Py_ssize_t more) except -1 nogil
    cdef int outgrow(self, Sketch* sketch) except -1 nogil
    cdef int trim(self, Sketch* sketch) except -1 nogil
    cdef int add_hashes(self, Sketch* sketch, const uint64_t* hashes, Py_ssize_t n) except -1 nogil
    cdef int add_runs(
        self, const int64_t[::1] ids, const int64_t[::1] starts, const uint64_t* keys
    ) except -1 nogil
    cdef int absorb(self, Sketch* sketch, const Sketch* theirs) except -1 nogil
