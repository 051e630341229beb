from libc.stdint cimport int64_t

from streampipe.sketches.quantiles._block cimport Sketch
from streampipe.sketches.quantiles._shared cimport Plan, Unpacked, Workspace
from streampipe.sketches.quantiles._summary cimport Ranks


# The first three are keys.
cdef struct Estimate:
    int64_t value
    int64_t lower
    int64_t upper
    int64_t rank_error

cdef bint rounding_ulps(const Unpacked* held, int64_t key) noexcept nogil
cdef Ranks ranks_up_to(const Unpacked* held, int64_t key) noexcept nogil
cdef int64_t most_below(const Unpacked* held, int64_t key) noexcept nogil
cdef void estimate_all(
    const Unpacked* held, Plan plan, const int64_t* ranks, Py_ssize_t count, Estimate* found
) noexcept nogil
cdef int estimate_sketch(
    const Sketch* sketch, Plan plan, int64_t* ranks, Py_ssize_t count, Estimate* found,
    Workspace space,
) except -1 nogil
