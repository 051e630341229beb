from libc.stdint cimport int64_t

from streampipe.sketches.quantile_pruning cimport Goal
from streampipe.sketches.quantile_summary cimport Scratch, Summary


cdef struct Chunk:
    int64_t* keys
    int64_t* weights  # each at least 1, or NULL when all are 1
    Py_ssize_t count

cdef struct CountingScratch:
    Scratch tally
    Scratch thresholds
    Scratch slots
    Scratch buckets
    Scratch items

cdef int absorb(
    const Summary* old, Chunk chunk, const Goal* goal, Summary* out, CountingScratch* scratch
) except -1 nogil
