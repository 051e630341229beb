from streampipe.sketches.quantiles._counting cimport CountingScratch
from streampipe.sketches.quantiles._pruning cimport Goal
from streampipe.sketches.quantiles._summary cimport Scratch, Summary


cdef class Plan:
    cdef readonly tuple targets
    cdef readonly Py_ssize_t max_bytes
    cdef Py_ssize_t fixed_bytes
    cdef Py_ssize_t block_bytes
    cdef Scratch target_memory
    cdef Goal goal


cdef class Workspace:
    cdef Summary summary
    cdef Summary other
    cdef Summary spare
    cdef Scratch chunk
    cdef Scratch links
    cdef Scratch packed
    cdef CountingScratch counting
    cdef void release(self) noexcept


cdef Plan plan_for(targets, max_bytes)
cdef Workspace borrow()
