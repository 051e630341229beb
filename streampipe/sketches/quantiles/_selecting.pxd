from libc.stdint cimport int64_t


cdef void select_keys(
    const int64_t* keys, Py_ssize_t count, int64_t* ranks, Py_ssize_t rank_count, int64_t* spare
) noexcept nogil
