"""Answers as Python numbers. Nothing here changes a sketch.

Each reads its sketch once, without letting another thread in, and then works on what it read.
"""

from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t

from streampipe.sketches.quantiles._block cimport view
from streampipe.sketches.quantiles._estimates cimport (
    Estimate, estimate_all, most_below, ranks_up_to, rounding_ulps,
)
from streampipe.sketches.quantiles._report cimport Report, number, uint128
from streampipe.sketches.quantiles._shared cimport Unpacked, borrow
from streampipe.sketches.quantiles._state cimport State
from streampipe.sketches.quantiles._summary cimport Ranks, key_of, reserve

import math


def report(list sketches not None, tuple qs not None):
    """For each sketch, the fields of a QuantileEstimate for each of `qs`."""
    cdef tuple states = tuple(sketches)
    cdef Report found = Report(qs, len(states))
    cdef Workspace space = borrow()
    cdef State state
    cdef Py_ssize_t row
    for row in range(len(states)):
        state = <State?>states[row]
        found.fill(row, &state.sketch, state.plan, space)
    space.release()
    return found.dicts()


cdef Ranks ranks_of(const Unpacked* held, value, bint inclusive) except *:
    cdef int64_t key
    cdef Ranks ranks
    if not held.summary.floats:
        if abs(value) != INFINITY:
            value = math.floor(value) if inclusive else math.ceil(value) - 1
        if value < INT64_MIN:
            return Ranks(0, 0, 0)
        return ranks_up_to(held, min(value, <object>INT64_MAX))
    try:
        nearest = float(value)
    except OverflowError:
        nearest = INFINITY if value > 0 else -INFINITY
    key = key_of(nearest)
    ranks = ranks_up_to(
        held, key - <bint>(<object>nearest > value if inclusive else <object>nearest >= value)
    )
    if rounding_ulps(held, key):
        ranks.low = ranks_up_to(held, key - 1).low
        ranks.high = most_below(held, key + 1)
    return ranks


def weight_to(State state not None, value, bint inclusive):
    """The fields of a RankEstimate."""
    cdef Workspace space = borrow()
    view(&state.sketch, &space.own, space)
    cdef Ranks ranks = ranks_of(&space.own, value, inclusive)
    found = ranks.guess, ranks.low, ranks.high, space.own.summary.total
    space.release()
    return found


def histogram_rows(State state not None, Py_ssize_t buckets):
    """The fields of each HistogramBucket."""
    cdef Workspace space = borrow()
    rows = buckets_of(&state.sketch, buckets, state.plan, space)
    space.release()
    return rows


cdef list buckets_of(const Sketch* sketch, Py_ssize_t buckets, Plan plan, Workspace space):
    if buckets < 1:
        raise ValueError("a histogram needs a bucket")
    if sketch.total == 0:
        return []
    cdef bint floats = sketch.floats
    cdef Estimate* edges = <Estimate*>reserve(&space.links, (buckets + 1) * (sizeof(Estimate) + 8))
    cdef int64_t* ranks = <int64_t*>(edges + buckets + 1)
    cdef Py_ssize_t step
    for step in range(buckets + 1):
        ranks[step] = max(1, <int64_t>((<uint128>step * sketch.total + buckets - 1) // buckets))
    view(sketch, &space.own, space)
    estimate_all(&space.own, plan, ranks, buckets + 1, edges)
    # The outer bounds are the minimum and the maximum, and enclose them even after rounding.
    edges[buckets].value = edges[buckets].upper
    start = number(edges[0].lower, floats)
    cdef Ranks before = Ranks(0, 0, 0), through
    cdef list rows = []
    for step in range(1, buckets + 1):
        if step > 1 and edges[step].value == edges[step - 1].value:
            continue
        end = number(edges[step].value, floats)
        through = ranks_of(&space.own, end, True)
        rows.append({
            "start": start,
            "end": end,
            "count": through.guess - before.guess,
            "lower": max(through.low - before.high, 0),
            "upper": through.high - before.low,
        })
        start, before = end, through
    return rows
