from libc.stdint cimport uint32_t

from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport Scratch, Summary


cdef enum:
    LANES = 8  # searches run side by side, so that their memory reads overlap

cdef int find_slots(
    const Summary* summary, const Chunk* chunk, uint32_t* found, Scratch* scratch
) except -1 nogil
