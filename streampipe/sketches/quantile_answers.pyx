"""Answers from a sketch's state, as Python numbers. Nothing here changes the state.

A sketch that has rounded huge integers to floats knows the ranks of the rounded values. Its
bounds move out by one float wherever rounding is possible, and so hold for the values as given.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t

from streampipe.sketches.quantile_state cimport State, Workspace, borrow
from streampipe.sketches.quantile_summary cimport (
    Answer, Ranks, Summary, float_of, key_of, select, weight_below_at_most, weight_up_to,
    widest_gap,
)

import math

from streampipe.sketches.rank import rank_of

cdef double FLOATS_HOLD_ALL_UP_TO = 2.0 ** 53


cdef inline object number(State state, int64_t key):
    if state.floats:
        return float_of(key)
    return key


cdef inline bint blur(State state, int64_t key) noexcept:
    """How many floats away a value that was rounded to `key` may really be."""
    return state.rounded and FLOATS_HOLD_ALL_UP_TO <= fabs(float_of(key)) < INFINITY


cdef list estimates(State state, Workspace space, tuple qs, tuple ranks):
    cdef const Summary* summary = &space.summary
    state.view(space)
    cdef int64_t slack = max(
        (widest_gap(summary) + 1) // 2,
        <int64_t>(min(state.plan.goal.gap_share, 1.0) / 2 * state.total),
    )
    cdef int64_t rank, error, step
    cdef Answer answer
    cdef list found = []
    cdef Py_ssize_t i
    for i in range(len(qs)):
        rank = ranks[i]
        answer = select(summary, rank, slack)
        step = blur(state, answer.value)
        error = max(
            rank - weight_up_to(summary, answer.value - step).low,
            weight_below_at_most(summary, answer.value + step) + 1 - rank,
            0,
        )
        value = lower = upper = number(state, answer.value)
        if answer.lower != answer.upper or step:
            lower = number(state, answer.lower - blur(state, answer.lower))
            upper = number(state, answer.upper + blur(state, answer.upper))
        found.append(
            {"q": qs[i], "value": value, "lower": lower, "upper": upper, "rank_error": error}
        )
    return found


def report(list sketches not None, tuple qs not None):
    """For each sketch, the fields of a QuantileEstimate for each of `qs`."""
    cdef Workspace space = borrow()
    cdef dict ranks_by_count = {}
    cdef list rows = []
    cdef State state
    for sketch in sketches:
        state = <State?>sketch
        while (ranks := ranks_by_count.get(state.total)) is None:
            # Python code lets other threads in, so the count is read again afterwards.
            count = state.total
            ranks_by_count[count] = tuple([rank_of(q, count) for q in qs])
        if state.total:
            rows.append(estimates(state, space, qs, ranks))
        else:
            rows.append(
                [{"q": q, "value": None, "lower": None, "upper": None, "rank_error": 0} for q in qs]
            )
    space.release()
    return rows


def values_at_steps(State state not None, steps):
    """The values at 0, 1/steps, 2/steps and so on to 1, in a sketch that is not empty."""
    cdef Workspace space = borrow()
    count = state.total
    ranks = tuple([max(1, -(-step * count // steps)) for step in range(steps + 1)])
    found = estimates(state, space, (None,) * len(ranks), ranks)
    space.release()
    # The outer bounds are the minimum and the maximum, and enclose them even after rounding.
    return [found[0]["lower"], *[each["value"] for each in found[1:steps]], found[steps]["upper"]]


cdef Ranks ranks_of(State state, const Summary* summary, value, bint inclusive) except *:
    cdef int64_t key, step
    cdef Ranks ranks
    if not state.floats:
        if abs(value) != INFINITY:
            value = math.floor(value) if inclusive else math.ceil(value) - 1
        if value < INT64_MIN:
            return Ranks(0, 0, 0)
        return weight_up_to(summary, min(value, <object>INT64_MAX))
    try:
        nearest = float(value)
    except OverflowError:
        nearest = INFINITY if value > 0 else -INFINITY
    key = key_of(nearest)
    step = blur(state, key)
    ranks = weight_up_to(
        summary, key - <bint>(<object>nearest > value if inclusive else <object>nearest >= value)
    )
    if step:
        ranks.low = weight_up_to(summary, key - 1).low
        ranks.high = weight_below_at_most(summary, key + 1)
    return ranks


def weights_up_to(State state not None, list values not None, bint inclusive):
    """For each value, the weight up to it: the guess, the least and the most."""
    cdef Workspace space = borrow()
    cdef Ranks ranks
    cdef list found = []
    state.view(space)
    for value in values:
        ranks = ranks_of(state, &space.summary, value, inclusive)
        found.append((ranks.guess, ranks.low, ranks.high))
    space.release()
    return found
