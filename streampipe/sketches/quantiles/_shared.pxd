from streampipe.sketches.quantiles._counting cimport CountingScratch
from streampipe.sketches.quantiles._grid cimport CellCounter, Grid, GridLimits
from streampipe.sketches.quantiles._pruning cimport Goal
from streampipe.sketches.quantiles._summary cimport Scratch, Summary


# A sketch in the form that can be worked on.
cdef struct Unpacked:
    Summary summary
    Grid grid
    bint rounded  # its floats include integers that were too large for them


cdef class Plan:
    cdef readonly tuple targets
    cdef readonly Py_ssize_t max_bytes
    cdef Py_ssize_t fixed_bytes
    cdef Py_ssize_t block_bytes
    cdef Scratch target_memory
    cdef Goal goal
    cdef GridLimits grid_limits


cdef class Workspace:
    cdef Unpacked own
    cdef Unpacked other
    cdef Summary spare
    cdef Scratch chunk
    cdef Scratch links
    cdef Scratch packed
    cdef CountingScratch counting
    cdef CellCounter cells
    cdef void release(self) noexcept


cdef Plan plan_for(targets, max_bytes)
cdef Workspace borrow()
