"""Runs a loop over a batch's rows on several cores. _sharing.h has the threads."""

cdef extern from "_sharing.h" nogil:
    int prepare_for_forks()
    int count_workers(Py_ssize_t rows)
    void share_rows(RowWork work, void* context, Py_ssize_t rows, int workers)

cdef enum:
    ROWS_WORTH_A_RELEASE = 512  # below this, taking the GIL back could cost more than the work

prepare_for_forks()


cdef int workers_for(Py_ssize_t rows) noexcept nogil:
    """How many threads that many lines of scanning can keep busy."""
    return count_workers(rows)


cdef void for_rows(RowWork work, void* context, Py_ssize_t rows, int workers) noexcept:
    """Call `work` on runs of the rows, from up to `workers` threads, which are numbered from 0."""
    if rows < ROWS_WORTH_A_RELEASE:
        work(context, 0, 0, rows)
    else:
        with nogil:
            share_rows(work, context, rows, workers)
