from streampipe.sketches.quantiles._pruning cimport Goal
from streampipe.sketches.quantiles._shared cimport Plan, Unpacked, Workspace
from streampipe.sketches.quantiles._sorting cimport Chunk


cdef bint is_exact(const Unpacked* held) noexcept nogil
cdef int take_in(Unpacked* held, Chunk* chunk, const Goal* goal, Workspace space) except -1 nogil
cdef int join(Unpacked* held, Unpacked* other, const Goal* goal, Workspace space) except -1 nogil
cdef int shrink(Unpacked* held, Plan plan, Workspace space) except -1 nogil
