"""Which entries to keep. This decides how sharp the answers are, never whether the bounds hold.

While the summary is too large, the entry that costs least to remove is dropped. The cost grows
with the weight of the merged bucket, the error of interpolating the entry's rank, the rank
uncertainty added, and the `density` of entries wanted there. Greenwald and Khanna's rule overrides
all that: an entry whose removal would open too wide a gap is dropped only when no other can be.
"""

from libc.math cimport M_PI, fabs, sqrt
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memcpy, memset

from streampipe.sketches.quantiles._packing cimport common_shift, entry_size, packed_size
from streampipe.sketches.quantiles._summary cimport (
    FRESH, OLD, RANGE_EDGE, Entry, between, rank_uncertainty, gap, position, reserve,
)

# The share of the entries that gathers at the targets. The rest serve other quantiles, and the
# targets too once the stream drifts.
cdef double FOCUS_SHARE = 0.4
# A fresh entry inherits its bucket's gap as uncertainty, so it must be clearly more useful than
# an old one to displace it.
cdef double FRESH_DISCOUNT = 0.5
# An entry more certain than a neighbour anchors the ranks around it. Without this cost, a
# stream that sweeps the same range again and again keeps adding to the rank uncertainty.
cdef double ANCHOR_FACTOR = 2.0
# Chance alone puts an entry about √weight / 2 off the line between its neighbours. Squared and
# scaled, a miss outweighs the bucket only when it shows real shape: an edge, a spike. The cap
# stops a stream with hundreds of edges from starving the targets.
cdef double MISS_FACTOR = 0.5
cdef double MISS_CAP = 6.0
# A bucket of up to this many times its fair weight needs no entry from a merge.
cdef double ROOMY = 1.7
# Pruning frees this share of the room, so that most chunks need none.
cdef double HEADROOM = 0.03

cdef enum:
    # Costs are queued by their top bits as floats: 8 classes to a doubling, from 2^-40 to 2^24.
    COST_CLASSES = 512
    CLASS_SHIFT = 20
    FIRST_CLASS = (127 - 40) * 8
    NO_ENTRY = -1
    TYPICAL_ENTRY_BYTES = 13

cdef struct Link:
    int32_t left
    int32_t right
    int32_t next_in_class
    float density


cdef Focus focus_on(const Goal* goal, int64_t total, int64_t records) noexcept nogil:
    cdef double unit = <double>total / records
    return Focus(goal, total, unit, 2 * sqrt(total * unit))


cdef double fair_share(const Goal* goal, Py_ssize_t entries) noexcept nogil:
    """One bucket's share of all the entries that there are, or that there is room for."""
    return 1.0 / max(entries, goal.room // TYPICAL_ENTRY_BYTES)


cdef inline double peak(const Focus* focus, double q, double start, double end) noexcept nogil:
    """A Cauchy curve as wide as the q-quantile's rank varies in a stream of random order."""
    cdef double width = focus.spread * sqrt(q * (1 - q)) + focus.unit
    cdef double away = max(start - q * focus.total, q * focus.total - end, 0.0)
    return width / (width * width + away * away)


cdef double density(const Focus* focus, double start, double end) noexcept nogil:
    """The share of all entries wanted per unit of weight, at its most between two ranks.

    Away from the targets it follows the arcsine law, as a t-digest does, which favours the tails.
    """
    cdef const Goal* goal = focus.goal
    cdef double edge = min(start, focus.total - end) + focus.unit
    cdef double background = 1 / sqrt(edge * (focus.total - edge + focus.unit))
    cdef double peaks = 0
    cdef Py_ssize_t above = 0, count = goal.target_count
    if count == 0:
        return background / M_PI
    while above < count and goal.targets[above] * focus.total < start:
        above += 1
    if above < count:
        peaks += peak(focus, goal.targets[above], start, end)
    if above > 0:
        peaks += peak(focus, goal.targets[above - 1], start, end)
    return ((1 - FOCUS_SHARE) * background + FOCUS_SHARE * peaks / count) * (1 / M_PI)


cdef inline int class_of_cost(float cost) noexcept nogil:
    cdef uint32_t bits
    memcpy(&bits, &cost, 4)
    return min(max(<int>(bits >> CLASS_SHIFT) - FIRST_CLASS, 0), COST_CLASSES - 1)


cdef inline int removal_class(
    const Summary* summary, const Focus* focus, const Link* links, int32_t i
) noexcept nogil:
    """The cost class of removing entry `i`. Removals that open a wide gap cost the most."""
    cdef const Link* link = &links[i]
    cdef const Entry* left = &summary.entries[link.left]
    cdef const Entry* entry = &summary.entries[i]
    cdef const Entry* right = &summary.entries[link.right]
    if gap(left, right) > focus.goal.gap_share * focus.total:
        return COST_CLASSES + class_of_cost(gap(left, right) / focus.total)
    if entry.standing == RANGE_EDGE:
        return COST_CLASSES - 1
    cdef double weight = between(left, right)
    cdef double expected = weight * position(left.key, entry.key, right.key, summary.floats)
    cdef double miss = fabs(between(left, entry) + entry.equal / 2.0 - expected) + entry.equal / 2.0
    cdef int64_t neighbours = max(rank_uncertainty(left), rank_uncertainty(right))
    cdef int64_t anchoring = max(0, neighbours - rank_uncertainty(entry))
    cdef double cost = link.density * (
        max(weight, miss * min(MISS_FACTOR * miss / focus.unit, MISS_CAP))
        + ANCHOR_FACTOR * anchoring
    )
    return class_of_cost(cost * FRESH_DISCOUNT if entry.standing == FRESH else cost)


cdef void thin_fresh(Summary* summary, const Goal* goal, Py_ssize_t old_entries) noexcept nogil:
    """After a merge, drop at once the fresh entries between old ones that are close enough.

    Pruning would drop nearly all of them too, one at a time.
    """
    cdef Focus focus = focus_on(goal, summary.total, summary.records)
    cdef Entry* entries = summary.entries
    cdef const Entry* left = NULL
    cdef Py_ssize_t i, kept = 0, first_fresh = 0
    cdef int64_t heaviest = 0
    cdef double fair, share = fair_share(goal, old_entries)
    cdef double gap_limit = goal.gap_share * focus.total
    for i in range(summary.size):
        if entries[i].standing != OLD:
            heaviest = max(heaviest, entries[i].equal)
        else:
            if left != NULL and heaviest > 0 and gap(left, &entries[i]) <= gap_limit / 2:
                fair = share / density(&focus, left.guess, entries[i].guess)
                if between(left, &entries[i]) <= ROOMY * fair and heaviest <= fair / 4:
                    kept = first_fresh
            left, first_fresh, heaviest = &entries[kept], kept + 1, 0
        entries[kept] = entries[i]
        kept += 1
    summary.size = kept


cdef int prune(Summary* summary, const Goal* goal, Scratch* scratch) except -1 nogil:
    """Drop entries until the packed summary fits. The minimum and the maximum always stay."""
    cdef int shift = common_shift(summary)
    cdef Py_ssize_t excess = packed_size(summary, shift) - goal.room
    if excess <= 0:
        return 0
    excess += <Py_ssize_t>(goal.room * HEADROOM)
    cdef Focus focus = focus_on(goal, summary.total, summary.records)
    cdef Entry* entries = summary.entries
    cdef Link* links = <Link*>reserve(scratch, summary.size * sizeof(Link))
    cdef int32_t i, left, right, last = summary.size - 1
    cdef int32_t queue[2 * COST_CLASSES]
    cdef int cost_class, lowest = 0

    memset(queue, NO_ENTRY, sizeof(queue))
    # Old entries are first judged among themselves. Judged against fresh neighbours they would
    # look redundant, and each replacement would add to the uncertainty.
    left = links[0].left = 0
    for i in range(1, last + 1):
        links[i].density = density(&focus, entries[i].guess, entries[i].guess + entries[i].equal)
        if i == last or entries[i].standing == OLD:
            links[left].right, links[i].left, left = i, left, i
    links[last].right = last
    for i in range(1, last):
        if entries[i].standing == OLD:
            cost_class = removal_class(summary, &focus, links, i)
            links[i].next_in_class, queue[cost_class] = queue[cost_class], i
    for i in range(last):
        links[i].right, links[i + 1].left = i + 1, i
    for i in range(1, last):
        if entries[i].standing != OLD:
            cost_class = removal_class(summary, &focus, links, i)
            links[i].next_in_class, queue[cost_class] = queue[cost_class], i

    while excess > 0 and lowest < 2 * COST_CLASSES:
        i = queue[lowest]
        if i == NO_ENTRY:
            lowest += 1
            continue
        queue[lowest] = links[i].next_in_class
        # Its neighbours may have gone since it was queued.
        cost_class = removal_class(summary, &focus, links, i)
        if cost_class > lowest:
            links[i].next_in_class, queue[cost_class] = queue[cost_class], i
            continue
        left, right = links[i].left, links[i].right
        links[left].right, links[right].left = right, left
        excess += entry_size(&entries[left], &entries[right], shift)
        excess -= entry_size(&entries[left], &entries[i], shift)
        excess -= entry_size(&entries[i], &entries[right], shift)

    i, summary.size = 0, 1
    while i != last:
        i = links[i].right
        entries[summary.size] = entries[i]
        summary.size += 1
    return 0
