from libc.stdint cimport int64_t

from streampipe.sketches.quantiles._summary cimport Scratch, Summary


# What a sketch was asked for.
cdef struct Goal:
    const double* targets  # ascending
    Py_ssize_t target_count
    Py_ssize_t room  # bytes for the packed summary
    double gap_share  # no gap passes this share of the total while anything else can go

# A goal, applied to a stream of a given length.
cdef struct Focus:
    const Goal* goal
    double total
    double unit  # the mean weight of a record
    double spread  # twice a target rank's standard deviation, over √(q·(1 − q))

cdef Focus focus_on(const Goal* goal, int64_t total, int64_t records) noexcept nogil
cdef double fair_share(const Goal* goal, Py_ssize_t entries) noexcept nogil
cdef double density(const Focus* focus, double start, double end) noexcept nogil
cdef void thin_fresh(Summary* summary, const Goal* goal, Py_ssize_t old_entries) noexcept nogil
cdef int prune(Summary* summary, const Goal* goal, Scratch* scratch) except -1 nogil
