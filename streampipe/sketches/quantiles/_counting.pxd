from streampipe.sketches.quantiles._pruning cimport Goal
from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport Scratch, Summary


cdef struct CountingScratch:
    Scratch tally
    Scratch thresholds
    Scratch slots
    Scratch buckets
    Scratch items

cdef int absorb(
    const Summary* old, bint exact, Chunk* given, const Goal* goal, Summary* out,
    CountingScratch* scratch,
) except -1 nogil
