"""What Quantiles sketches share, so that each stays small: settings and working memory."""

cimport cython
from libc.stdlib cimport free

from streampipe.sketches.quantiles._packing cimport MAX_ENTRY_BYTES
from streampipe.sketches.quantiles._summary cimport reserve

from streampipe.sketches.quantiles.arguments import checked_settings

cdef enum:
    OBJECT_BYTES = 112  # a sketch's Python object, with its collector header


@cython.final
cdef class Plan:
    """Checked settings, shared by all sketches that have the same ones."""

    def __cinit__(self, targets, max_bytes):
        self.targets, self.max_bytes = checked_settings(targets, max_bytes)
        cdef Py_ssize_t i, count = len(self.targets)
        cdef double* shares = <double*>reserve(&self.target_memory, count * sizeof(double))
        for i in range(count):
            shares[i] = self.targets[i]
        self.fixed_bytes = OBJECT_BYTES + 8 * count
        self.block_bytes = (self.max_bytes - self.fixed_bytes) // 8 * 8
        # An eighth of the block is left for waiting values. An answer can always be placed
        # within half a gap, so the gap limit promises 0.9% at 16 KiB.
        self.goal = Goal(shares, count, self.block_bytes // 64 * 56, 0.018 * 16384 / self.max_bytes)
        # Nine orders of magnitude are 1,079 cells of 2%, which 16 KiB must hold whatever their
        # weights. The minimum and the maximum need room too.
        cdef Py_ssize_t room = self.goal.room
        self.grid_limits = GridLimits(
            room // 5, self.max_bytes // 15, min(room * 3 // 4, room - 1 - 2 * MAX_ENTRY_BYTES)
        )

    def __dealloc__(self):
        free(self.target_memory.data)


cdef dict plans = {}
cdef tuple latest = (object(), None, None)


cdef Plan plan_for(targets, max_bytes):
    """A program may make sketches by the ten thousand, all from the same two objects."""
    global latest
    if targets is latest[0] and max_bytes is latest[1]:
        return <Plan>latest[2]
    if type(targets) is not tuple or type(max_bytes) is not int:
        targets, max_bytes = checked_settings(targets, max_bytes)
    cdef Plan plan = cached_plan(targets, max_bytes)
    latest = (targets, max_bytes, plan)
    return plan


cdef Plan cached_plan(tuple targets, max_bytes):
    try:
        return plans[targets, max_bytes]
    except (KeyError, TypeError):
        plan = Plan(targets, max_bytes)
    if len(plans) >= 256:
        plans.clear()
    plans[targets, max_bytes] = plan
    return plan


cdef list idle_workspaces = []


@cython.final
cdef class Workspace:
    """Working memory, shared by all sketches and used by one call at a time."""

    cdef void release(self) noexcept:
        # One that grew for a huge budget is not worth keeping.
        if self.own.summary.memory.capacity + self.spare.memory.capacity < 1 << 24:
            idle_workspaces.append(self)

    def __dealloc__(self):
        free(self.own.summary.memory.data)
        free(self.own.grid.memory.data)
        free(self.other.summary.memory.data)
        free(self.other.grid.memory.data)
        free(self.spare.memory.data)
        free(self.chunk.data)
        free(self.links.data)
        free(self.packed.data)
        free(self.counting.tally.data)
        free(self.counting.thresholds.data)
        free(self.counting.slots.data)
        free(self.counting.buckets.data)
        free(self.counting.items.data)
        free(self.cells.weights)
        free(self.cells.counted.memory.data)
        free(self.cells.joined.memory.data)


cdef Workspace borrow():
    return idle_workspaces.pop() if idle_workspaces else Workspace()
