"""Adds a chunk of values to a summary, without sorting most of them.

Each value is counted into its bucket, which advances every kept rank exactly. Only a bucket
that may be worth splitting is opened: its new values are sorted and offered as fresh entries.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memset

from streampipe.sketches.quantiles._pruning cimport Focus, density, fair_share, focus_on
from streampipe.sketches.quantiles._searching cimport LANES, find_slots
from streampipe.sketches.quantiles._sorting cimport Item, sort_distinct
from streampipe.sketches.quantiles._summary cimport (
    FRESH, OLD, RANGE_EDGE, Entry, Ranks, append, between, rank_uncertainty, gap, make_room,
    ranks_before, reserve, width,
)
from streampipe.sketches.quantiles._tally cimport join_equal_keys

cdef enum:
    FEW = 32  # this few values are not worth a tally
    LEAST_ENTRY_BYTES = 2

# Pruning keeps a fresh entry only in a bucket of about this many times its fair weight.
cdef double OVERFULL = 2.0
cdef double CROWDED = 3.0
# Values in random order seldom leave this much of a bucket's width empty.
cdef double VOID_SHARE = 0.99

cdef enum Split:
    CLOSED
    HALVE  # it has grown too heavy: offer one value from its middle
    SUBDIVIDE  # its range is new, or the stream has changed here: offer values all along it

# Bucket i lies just before entry i. Slot 2·i counts the values in it, and slot 2·i + 1 those
# that equal the entry.
cdef struct Slot:
    int64_t weight
    uint32_t count
    uint32_t cursor  # where its next value goes among the items, or 0 if it is closed

# The inputs for choosing which buckets to split, and for splitting them.
cdef struct SplitContext:
    const Summary* old
    Focus focus
    double fair_share  # of all entries, for one bucket; 0 to keep every value
    double gap_limit
    double growth  # the chunk's weight over the summary's


cdef inline double fair_weight(
    const SplitContext* context, double start, double end
) noexcept nogil:
    return context.fair_share / density(&context.focus, start, end)


cdef inline Split split_for(
    const SplitContext* context, Py_ssize_t i, int64_t added, int64_t added_before
) noexcept nogil:
    if context.fair_share == 0 or i == 0 or i == context.old.size:
        return SUBDIVIDE
    cdef const Entry* right = &context.old.entries[i]
    if gap(right - 1, right) + added > context.gap_limit / 2:
        return SUBDIVIDE
    cdef int64_t held = between(right - 1, right), weight = held + added
    cdef double unit = context.focus.unit, expected = held * context.growth
    # Five standard deviations: chance seldom does it, a burst or a shift does.
    cdef double surplus = max(added - expected, 0.0)
    cdef bint surprising = surplus * surplus > 25 * (expected + unit) * unit
    # Otherwise look only when the weight's top bits change: about once in 5% of growth.
    if not surprising and (held ^ weight) < held >> 4:
        return CLOSED
    cdef double end = right.guess + added_before + added
    cdef double fair = fair_weight(context, end - weight, end)
    # A bucket that is still too heavy after halving has its values crowded at one end.
    if weight > CROWDED * fair or (surprising and surplus * surplus > fair * unit):
        return SUBDIVIDE
    return HALVE if weight > OVERFULL * fair else CLOSED


cdef inline Entry fresh_entry(
    const Summary* old, Py_ssize_t i, const Item* item, int64_t added_below
) noexcept nogil:
    cdef Ranks below = ranks_before(old, i, item.key)
    return Entry(
        item.key, below.low + added_below, below.high + added_below, below.guess + added_below,
        item.weight, FRESH,
    )


cdef void halve(
    const SplitContext* context, Py_ssize_t i, const Item* items, const Slot* slot, int64_t added,
    Summary* out,
) noexcept nogil:
    """Append one fresh entry near the middle of bucket `i`, if any of its new values is there."""
    cdef const Entry* right = &context.old.entries[i]
    cdef double weight = between(right - 1, right) + slot.weight
    cdef double middle = right.guess + added + slot.weight - weight / 2
    cdef Entry entry
    cdef Py_ssize_t j
    for j in range(slot.count):
        entry = fresh_entry(context.old, i, &items[j], added)
        added += entry.equal
        if middle - 0.1 * weight - entry.equal <= entry.guess <= middle + 0.2 * weight:
            append(out, entry)
            return


cdef void subdivide(
    const SplitContext* context, Py_ssize_t i, const Item* items, const Slot* slot, int64_t added,
    Summary* out,
) noexcept nogil:
    """Append fresh entries all along bucket `i`."""
    cdef const Summary* old = context.old
    cdef Py_ssize_t j, last = slot.count - 1
    cdef Py_ssize_t empty = find_empty_range(context, i, items, slot.count)
    cdef double due = 0, stride
    cdef Entry entry
    for j in range(slot.count):
        added += items[j].weight
        if added < due and j != last and j != empty and j + 1 != empty:
            continue
        entry = fresh_entry(old, i, &items[j], added - items[j].weight)
        if j == empty or j + 1 == empty:
            entry.standing = RANGE_EDGE
        append(out, entry)
        if context.fair_share:
            # Detail finer than a bucket's own sampling noise would only be pruned again.
            stride = sqrt(fair_weight(context, entry.guess, entry.guess) * context.focus.unit)
            due = added + min(stride, (context.gap_limit - rank_uncertainty(&entry)) / 4)


cdef Py_ssize_t find_empty_range(
    const SplitContext* context, Py_ssize_t i, const Item* items, Py_ssize_t count
) noexcept nogil:
    """Where among the `items` nearly all of bucket `i` lies empty, or -1.

    That happens when a stream converges on a value or sweeps a range. Its next values will land in
    the empty range, and any weight pruned into that range becomes their rank uncertainty.
    """
    cdef const Summary* old = context.old
    if context.fair_share == 0 or i == 0 or i == old.size:
        return -1
    cdef int64_t start = old.entries[i - 1].key, end = old.entries[i].key
    cdef double whole = width(start, end, old.floats)
    cdef Py_ssize_t j = 0
    while j < count and width(start, items[j].key, old.floats) < whole / 2:
        j += 1
    cdef double empty = width(
        items[j - 1].key if j else start, items[j].key if j < count else end, old.floats
    )
    return j if empty > VOID_SHARE * whole else -1


cdef int absorb(
    const Summary* old, bint exact, Chunk* given, const Goal* goal, Summary* out,
    CountingScratch* scratch,
) except -1 nogil:
    """Write `old` with `given` added to `out`. With no `goal`, keep every new value.

    `exact` says that `old` has lost no value. Equal keys in the chunk may be joined.
    """
    cdef Py_ssize_t i, size = old.size
    out.floats, out.records = old.floats, old.records + given.count
    if given.count + size > FEW and not old.floats:
        join_equal_keys(given, &scratch.tally)

    cdef Chunk chunk = given[0]
    cdef uint32_t* found = <uint32_t*>reserve(&scratch.slots, 4 * (chunk.count + LANES))
    cdef Slot* slots = <Slot*>reserve(&scratch.buckets, (size + 1) * (2 * sizeof(Slot) + 1))
    cdef char* splits = <char*>(slots + 2 * (size + 1))
    cdef Slot* slot
    cdef int64_t added = 0
    memset(slots, 0, (size + 1) * 2 * sizeof(Slot))
    find_slots(old, &chunk, found, &scratch.thresholds)
    for i in range(chunk.count):
        slots[found[i]].count += 1
    if chunk.weights:
        for i in range(chunk.count):
            slots[found[i]].weight += chunk.weights[i]
            added += chunk.weights[i]
    else:
        for i in range(2 * size + 1):
            slots[i].weight = slots[i].count
        added = chunk.count
    out.total = old.total + added

    cdef SplitContext context = SplitContext(old, focus_on(goal, out.total, out.records), 0, 0, 0)
    if goal:
        context.gap_limit = goal.gap_share * out.total
    if goal and not exact:
        context.fair_share = fair_share(goal, size)
        context.growth = <double>added / old.total

    # Item 0 is unused, so that a cursor of 0 can mean closed.
    cdef Py_ssize_t opened = 1, distinct = 0
    added = 0
    for i in range(size + 1):
        slot = &slots[2 * i]
        splits[i] = split_for(&context, i, slot.weight, added) if slot.count else CLOSED
        if splits[i] != CLOSED:
            slot.cursor = opened
            opened += slot.count
        added += slot.weight + slot[1].weight
    cdef Item* items = <Item*>reserve(&scratch.items, 2 * opened * sizeof(Item))
    if opened > 1:
        for i in range(chunk.count):
            slot = &slots[found[i]]
            if slot.cursor:
                items[slot.cursor] = Item(chunk.keys[i], chunk.weights[i] if chunk.weights else 1)
                slot.cursor += 1
        for i in range(size + 1):
            slot = &slots[2 * i]
            if slot.cursor:
                slot.cursor -= slot.count
                slot.count = sort_distinct(items + slot.cursor, items + opened, slot.count)
                distinct += slot.count
    if goal and context.fair_share == 0 and distinct * LEAST_ENTRY_BYTES > goal.room:
        context.fair_share = fair_share(goal, 0)

    make_room(out, size + distinct)
    cdef Entry* entry
    added = 0
    for i in range(size + 1):
        slot = &slots[2 * i]
        if splits[i] == HALVE:
            halve(&context, i, items + slot.cursor, slot, added, out)
        elif splits[i] == SUBDIVIDE:
            subdivide(&context, i, items + slot.cursor, slot, added, out)
        added += slot.weight
        if i < size:
            entry = &old.entries[i]
            append(out, Entry(
                entry.key, entry.low + added, entry.high + added, entry.guess + added,
                entry.equal + slot[1].weight, OLD,
            ))
            added += slot[1].weight
    return 0
