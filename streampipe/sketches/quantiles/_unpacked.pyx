"""Keeps a summary and its grid in step, while they are unpacked in a Workspace.

An exact summary needs no grid, and has none. The grid is made from it just before it first loses
a value. A sketch of format 1 lost values without one, so its grid counts only what came later.
"""

from streampipe.sketches.quantiles._counting cimport absorb
from streampipe.sketches.quantiles._grid cimport (
    add_counted, add_grid, coarsen_to_fit, count_chunk, count_entries,
)
from streampipe.sketches.quantiles._packing cimport common_shift, packed_size
from streampipe.sketches.quantiles._pruning cimport prune, thin_fresh
from streampipe.sketches.quantiles._summary cimport combine, swap, turn_to_floats, widest_gap


cdef bint is_exact(const Unpacked* held) noexcept nogil:
    return held.grid.size == 0 and widest_gap(&held.summary) == 0


cdef int make_grid(Unpacked* exact, Workspace space) except -1 nogil:
    count_entries(&space.cells, &exact.summary)
    return add_counted(&exact.grid, &space.cells)


cdef int take_in(Unpacked* held, Chunk* chunk, const Goal* goal, Workspace space) except -1 nogil:
    """Add a chunk, and use it up. With no `goal`, every new value is kept."""
    cdef bint was_exact = is_exact(held)
    cdef Goal beside_grid
    if goal:
        beside_grid = goal[0]
        beside_grid.room = max(goal.room - held.grid.packed_bytes, goal.room // 4)
        goal = &beside_grid
    absorb(&held.summary, was_exact, chunk, goal, &space.spare, &space.counting)
    swap(&held.summary, &space.spare)
    if was_exact:
        if is_exact(held):
            return 0
        count_entries(&space.cells, &space.spare)
    count_chunk(&space.cells, chunk, &held.summary)
    return add_counted(&held.grid, &space.cells)


cdef int join(Unpacked* held, Unpacked* other, const Goal* goal, Workspace space) except -1 nogil:
    """Add `other`, and use it up."""
    held.rounded |= other.rounded
    if held.summary.floats or other.summary.floats:
        held.rounded |= turn_to_floats(&held.summary) | turn_to_floats(&other.summary)
    cdef bint exact = is_exact(held), other_exact = is_exact(other)
    cdef bint heavier = held.summary.total >= other.summary.total
    cdef Py_ssize_t old_entries = held.summary.size
    if exact != other_exact:
        make_grid(held if exact else other, space)
    add_grid(&held.grid, &other.grid, &space.cells)
    combine(&held.summary, &other.summary, &space.spare)
    swap(&held.summary, &space.spare)
    if heavier and not exact:
        thin_fresh(&held.summary, goal, old_entries)
    return 0


cdef int shrink(Unpacked* held, Plan plan, Workspace space) except -1 nogil:
    """Make both fit the budget. The grid is served first."""
    cdef Goal goal = plan.goal
    if is_exact(held):
        if packed_size(&held.summary, common_shift(&held.summary)) <= goal.room:
            return 0
        make_grid(held, space)
    coarsen_to_fit(&held.grid, &plan.grid_limits)
    goal.room -= held.grid.packed_bytes
    return prune(&held.summary, &goal, &space.links)
