ctypedef void (*RowWork)(
    void* context, int worker, Py_ssize_t first, Py_ssize_t last
) noexcept nogil


cdef int workers_for(Py_ssize_t rows) noexcept nogil
cdef void for_rows(RowWork work, void* context, Py_ssize_t rows, int workers) noexcept
