"""Answers from a sketch's state, as Python numbers or as JSON. Nothing here changes the state.

A sketch that has rounded huge integers to floats knows the ranks of the rounded values. Its
bounds move out by one float wherever rounding is possible, and so hold for the values as given.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT32_MAX, INT64_MAX, INT64_MIN, int32_t, int64_t, uint64_t

from streampipe.batch._writing cimport put, put_bounded, put_integer
from streampipe.sketches.quantiles._shared cimport Workspace, borrow
from streampipe.sketches.quantiles._state cimport State
from streampipe.sketches.quantiles._summary cimport (
    Answer, Ranks, Summary, float_of, key_of, reserve, select, weight_below_at_most,
    weight_up_to, widest_gap,
)

import math

import orjson

from streampipe.sketches.ranks.convention import rank_of

cdef double FLOATS_HOLD_ALL_UP_TO = 2.0 ** 53
# Copying a dict is faster than building one.
cdef dict BLANK = {"q": None, "value": None, "lower": None, "upper": None, "rank_error": 0}

cdef enum:
    ESTIMATE_ROOM = 192  # a q, four integers and the JSON around them
    LANES = 16  # padding to whole rows of these spares the loop a remainder
    FEW_VALUES = 16 * LANES
    FEW_RANKS = 6  # for more, one sort costs less than a selection each

# The first three are keys.
cdef struct Estimate:
    int64_t value
    int64_t lower
    int64_t upper
    int64_t rank_error


cdef inline object number(State state, int64_t key):
    if state.floats:
        return float_of(key)
    return key


cdef inline bint rounding_ulps(State state, int64_t key) noexcept:
    """How many floats away a value that was rounded to `key` may really be."""
    return state.rounded and FLOATS_HOLD_ALL_UP_TO <= fabs(float_of(key)) < INFINITY


cdef Estimate estimate(State state, const Summary* summary, int64_t rank, int64_t slack) noexcept:
    cdef Answer answer = select(summary, rank, slack)
    cdef int64_t step = rounding_ulps(state, answer.value)
    if answer.lower == answer.upper and not step:
        return Estimate(answer.value, answer.value, answer.value, 0)
    return Estimate(
        answer.value,
        answer.lower - rounding_ulps(state, answer.lower),
        answer.upper + rounding_ulps(state, answer.upper),
        max(
            rank - weight_up_to(summary, answer.value - step).low,
            weight_below_at_most(summary, answer.value + step) + 1 - rank,
            0,
        ),
    )


cdef inline int32_t at_rank(
    const int32_t* values, Py_ssize_t rows, int32_t rank, int32_t bits
) noexcept nogil:
    """Radix selection, one bit at a time, which vectorises. No value has a bit outside `bits`."""
    cdef int32_t found = 0, bit = 1 << 30, trial, below
    cdef Py_ssize_t i, count = rows * LANES
    while bit:
        if bit & bits:
            trial, below = found | bit, 0
            for i in range(count):
                below += values[i] < trial
            found |= bit * (below < rank)
        bit >>= 1
    return found


cdef bint select_among_few(State state, tuple ranks, Estimate* found) except -1:
    """Answer for a sketch that has only a few small integers, without sorting them. Or return 0."""
    cdef int32_t[FEW_VALUES] values
    cdef const int64_t* keys = state.waiting_words()
    cdef Py_ssize_t i, count = state.waiting
    if state.entry_count or state.weighted or state.floats:
        return False
    if count > FEW_VALUES or len(ranks) > FEW_RANKS:
        return False
    cdef uint64_t bits = 0
    for i in range(count):
        values[i] = <int32_t>keys[i]
        bits |= keys[i]
    if bits >> 31:  # too large, or negative
        return False
    cdef Py_ssize_t rows = (count + LANES - 1) // LANES
    for i in range(count, rows * LANES):
        values[i] = INT32_MAX
    cdef int64_t key
    for i in range(len(ranks)):
        key = at_rank(values, rows, ranks[i], bits)
        found[i] = Estimate(key, key, key, 0)
    return True


cdef Estimate* estimates(State state, Workspace space, tuple ranks) except NULL:
    """One for each rank, held in `space`."""
    cdef Estimate* found = <Estimate*>reserve(&space.links, (len(ranks) + 1) * sizeof(Estimate))
    if select_among_few(state, ranks, found):
        return found
    state.view(space)
    cdef int64_t slack = max(
        (widest_gap(&space.summary) + 1) // 2,
        <int64_t>(min(state.plan.goal.gap_share, 1.0) / 2 * state.total),
    )
    cdef Py_ssize_t i
    for i in range(len(ranks)):
        found[i] = estimate(state, &space.summary, ranks[i], slack)
    return found


cdef list as_dicts(State state, const Estimate* found, tuple qs):
    cdef dict fields
    cdef list rows = []
    cdef Py_ssize_t i
    for i in range(len(qs)):
        fields = BLANK.copy()
        fields["q"] = qs[i]
        fields["value"] = fields["lower"] = fields["upper"] = number(state, found[i].value)
        if found[i].lower != found[i].upper:
            fields["lower"] = number(state, found[i].lower)
            fields["upper"] = number(state, found[i].upper)
            fields["rank_error"] = found[i].rank_error
        rows.append(fields)
    return rows


cdef tuple wanted_ranks(State state, tuple qs, dict by_count):
    while (ranks := by_count.get(state.total)) is None:
        # Python code lets other threads in, so the count is read again afterwards.
        count = state.total
        by_count[count] = tuple([rank_of(q, count) for q in qs])
    return ranks


def report(list sketches not None, tuple qs not None):
    """For each sketch, the fields of a QuantileEstimate for each of `qs`."""
    cdef Workspace space = borrow()
    cdef dict ranks_by_count = {}
    cdef list rows = []
    cdef State state
    for sketch in sketches:
        state = <State?>sketch
        ranks = wanted_ranks(state, qs, ranks_by_count)
        if state.total:
            rows.append(as_dicts(state, estimates(state, space, ranks), qs))
        else:
            rows.append([dict(BLANK, q=q) for q in qs])
    space.release()
    return rows


def report_json(list sketches not None, tuple qs not None):
    """`report` with each sketch's list as JSON, or None if any of them holds floats."""
    if any([(<State?>sketch).floats for sketch in sketches]):
        return None
    cdef Workspace space = borrow()
    cdef list openings = [b'{"q":%b,' % orjson.dumps(q) for q in qs], rows = []
    cdef char* text = <char*>reserve(&space.packed, 2 + len(qs) * ESTIMATE_ROOM)
    cdef char* out
    cdef const Estimate* found
    cdef dict ranks_by_count = {}
    cdef State state
    cdef bytes opening, empty = orjson.dumps([dict(BLANK, q=q) for q in qs])
    for state in sketches:
        if not state.total:
            rows.append(empty)
            continue
        found = estimates(state, space, wanted_ranks(state, qs, ranks_by_count))
        out = put(text, b"[", 1)
        for opening in openings:
            out = put(out, opening, len(opening))
            out = put_bounded(out, found.value, found.lower, found.upper)
            out = put_integer(put(out, b',"rank_error":', 14), found.rank_error)
            out = put(out, b"},", 2)
            found += 1
        rows.append(text[:put(out - (len(qs) > 0), b"]", 1) - text])
    space.release()
    return rows


cdef Ranks ranks_of(State state, const Summary* summary, value, bint inclusive) except *:
    cdef int64_t key, step
    cdef Ranks ranks
    if not summary.floats:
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
    step = rounding_ulps(state, key)
    ranks = weight_up_to(
        summary, key - <bint>(<object>nearest > value if inclusive else <object>nearest >= value)
    )
    if step:
        ranks.low = weight_up_to(summary, key - 1).low
        ranks.high = weight_below_at_most(summary, key + 1)
    return ranks


def weight_to(State state not None, value, bint inclusive):
    """The fields of a RankEstimate."""
    cdef Workspace space = borrow()
    state.view(space)
    cdef Ranks ranks = ranks_of(state, &space.summary, value, inclusive)
    found = ranks.guess, ranks.low, ranks.high, space.summary.total
    space.release()
    return found


def histogram_rows(State state not None, buckets):
    """The fields of each HistogramBucket."""
    count = state.total
    if count == 0:
        return []
    cdef Workspace space = borrow()
    ranks = tuple([max(1, -(-step * count // buckets)) for step in range(buckets + 1)])
    edges = as_dicts(state, estimates(state, space, ranks), (None,) * len(ranks))
    # The outer bounds are the minimum and the maximum, and enclose them even after rounding.
    start = edges[0]["lower"]
    ends = [edge["value"] for edge in edges[1:buckets]] + [edges[buckets]["upper"]]
    cdef Ranks before = Ranks(0, 0, 0), through
    cdef list rows = []
    state.view(space)
    for end in dict.fromkeys(ends):
        through = ranks_of(state, &space.summary, end, True)
        rows.append({
            "start": start,
            "end": end,
            "count": through.guess - before.guess,
            "lower": max(through.low - before.high, 0),
            "upper": through.high - before.low,
        })
        start, before = end, through
    space.release()
    return rows
