ctypedef void (*RowWork)(
    void* context, int worker, Py_ssize_t first, Py_ssize_t last
) noexcept nogil


cdef extern from "_sharing.h" nogil:
    enum:
        MOST_WORKERS

    int workers_for(Py_ssize_t rows)
    void share_rows(RowWork work, void* context, Py_ssize_t rows, int workers)


cdef inline void for_rows(RowWork work, void* context, Py_ssize_t rows, int workers) noexcept:
    """Call `work` on runs of the rows, from `workers` threads, which are numbered from 0."""
    if rows < 512:  # taking the GIL back could cost more than the work
        work(context, 0, 0, rows)
    else:
        with nogil:
            share_rows(work, context, rows, workers)
