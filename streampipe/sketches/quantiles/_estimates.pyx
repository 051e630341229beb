"""Estimates and their bounds, from the summary and the grid together.

A sketch that has rounded huge integers to floats knows the ranks of the rounded values. Its
bounds move out by one float wherever rounding is possible, and so hold for the values as given.
"""

from libc.math cimport INFINITY, fabs

from streampipe.sketches.quantiles._block cimport view, waiting_chunk
from streampipe.sketches.quantiles._buffer cimport WITH_WEIGHT
from streampipe.sketches.quantiles._grid cimport cell_at_rank, narrow_ranks
from streampipe.sketches.quantiles._selecting cimport select_keys
from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport (
    Bounds, KeyRange, Summary, bounds_at, bring_within, float_of, likeliest, reserve,
    weight_below_at_most, weight_up_to, widest_gap,
)

cdef double FLOATS_HOLD_ALL_UP_TO = 2.0 ** 53

cdef enum:
    FEW_RANKS = 16  # for more, one sort costs less than a selection each


cdef bint rounding_ulps(const Unpacked* held, int64_t key) noexcept nogil:
    """How many floats away a value that was rounded to `key` may really be."""
    return held.rounded and FLOATS_HOLD_ALL_UP_TO <= fabs(float_of(key)) < INFINITY


cdef Ranks ranks_up_to(const Unpacked* held, int64_t key) noexcept nogil:
    """The weight of the values that are at most `key`."""
    return narrow_ranks(&held.grid, &held.summary, key, weight_up_to(&held.summary, key))


cdef int64_t most_below(const Unpacked* held, int64_t key) noexcept nogil:
    """The most that the values less than `key` can weigh, even those rounded onto an entry."""
    cdef int64_t most = weight_below_at_most(&held.summary, key)
    return narrow_ranks(&held.grid, &held.summary, key - 1, Ranks(0, most, 0)).high if most else 0


cdef inline int64_t clamp(int64_t key, Bounds bounds) noexcept nogil:
    return min(max(key, bounds.lower), bounds.upper)


cdef Estimate estimate(const Unpacked* held, int64_t rank, int64_t slack) noexcept nogil:
    cdef const Summary* summary = &held.summary
    cdef Bounds bounds = bounds_at(summary, rank)
    cdef KeyRange cell, within = KeyRange(
        summary.entries[0].key, summary.entries[summary.size - 1].key, 0, summary.total
    )
    cdef int64_t uncounted = summary.total - held.grid.total, value = bounds.lower
    if bounds.lower != bounds.upper:
        if rank <= held.grid.total:
            cell = cell_at_rank(&held.grid, summary, rank)
            bounds.upper = clamp(cell.last, bounds)
        if uncounted == 0:
            within = cell
        elif rank > uncounted:  # What the grid has not counted may all lie below.
            cell = cell_at_rank(&held.grid, summary, rank - uncounted)
        if rank > uncounted:
            bounds.lower = clamp(cell.first, bounds)
        value = clamp(bring_within(summary, likeliest(summary, rank, &within), rank, slack), bounds)

    cdef int64_t step = rounding_ulps(held, value)
    if bounds.lower == bounds.upper and not step:
        return Estimate(value, value, value, 0)
    cdef int64_t short_by = rank - ranks_up_to(held, value - step).low
    return Estimate(
        value,
        bounds.lower - rounding_ulps(held, bounds.lower),
        bounds.upper + rounding_ulps(held, bounds.upper),
        max(short_by, most_below(held, value + step) + 1 - rank, 0),
    )


cdef void estimate_all(
    const Unpacked* held, Plan plan, const int64_t* ranks, Py_ssize_t count, Estimate* found
) noexcept nogil:
    cdef int64_t slack = max(
        (widest_gap(&held.summary) + 1) // 2,
        <int64_t>(min(plan.goal.gap_share, 1.0) / 2 * held.summary.total),
    )
    cdef Py_ssize_t i
    for i in range(count):
        found[i] = estimate(held, ranks[i], slack)


cdef int estimate_sketch(
    const Sketch* sketch, Plan plan, int64_t* ranks, Py_ssize_t count, Estimate* found,
    Workspace space,
) except -1 nogil:
    """One estimate for each of `ranks`, which are used up. The sketch is not empty."""
    cdef bint weighted = sketch.form.width == WITH_WEIGHT
    if sketch.entry_count or weighted or sketch.rounded or count > FEW_RANKS:
        view(sketch, &space.own, space)
        estimate_all(&space.own, plan, ranks, count, found)
        return 0
    cdef Chunk chunk
    cdef Py_ssize_t i
    waiting_chunk(sketch, space, &chunk)
    select_keys(
        chunk.keys, chunk.count, ranks, count, <int64_t*>reserve(&space.links, 8 * chunk.count)
    )
    for i in range(count):
        found[i] = Estimate(ranks[i], ranks[i], ranks[i], 0)
    return 0
