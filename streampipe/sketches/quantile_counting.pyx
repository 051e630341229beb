"""Adds a chunk of values to a summary, without sorting most of them.

Each value is counted into its bucket, which advances every kept rank exactly. Only a bucket
that may be worth splitting is opened: its new values are sorted and offered as fresh entries.
"""

from libc.math cimport sqrt
from libc.stdint cimport INT64_MAX, uint32_t, uint64_t
from libc.string cimport memset

from streampipe.sketches.quantile_pruning cimport Focus, density, focus_on
from streampipe.sketches.quantile_sorting cimport Item, sort
from streampipe.sketches.quantile_summary cimport (
    Entry, Ranks, between, distance, make_room, ranks_before, reserve, widest_gap,
)

cdef enum:
    LANES = 8  # searches run side by side, so that their memory reads overlap
    MAX_TALLY = 1 << 16
    TYPICAL_ENTRY_BYTES = 13
    LEAST_ENTRY_BYTES = 2

# Pruning keeps a fresh entry only in a bucket of about this many times its fair weight.
cdef double OVERFULL = 2.0

cdef enum Opening:
    CLOSED
    HALVE  # it has grown too heavy: offer values from its middle
    TRACE  # it is new ground, or the stream has changed here: offer values all along it

# Bucket i lies just before entry i. Slot 2·i counts the values in it, and slot 2·i + 1 those
# that equal the entry.
cdef struct Slot:
    int64_t weight
    uint32_t count
    uint32_t cursor  # where its next value goes among the items, or 0 if it is closed

# What deciding on buckets and offering their values needs to know.
cdef struct Survey:
    const Summary* old
    Focus focus
    double fair_share  # of all entries, for one bucket; 0 to keep every value
    double growth  # the chunk's weight over the summary's


cdef int tally(Chunk* chunk, Scratch* scratch) except -1 nogil:
    """Shrink integers from a narrow range, such as packet lengths, to each one and its weight."""
    cdef int64_t* keys = chunk.keys
    cdef int64_t least = keys[0], most = keys[0], weight
    cdef Py_ssize_t i, count = chunk.count
    for i in range(count):
        least, most = min(least, keys[i]), max(most, keys[i])
    if distance(least, most) >= <uint64_t>min(8 * count, MAX_TALLY):
        return 0
    cdef Py_ssize_t span = most - least + 1
    cdef int64_t* weights = <int64_t*>reserve(scratch, span * sizeof(int64_t))
    memset(weights, 0, span * sizeof(int64_t))
    if chunk.weights == NULL:
        for i in range(count):
            weights[keys[i] - least] += 1
    else:
        for i in range(count):
            weights[keys[i] - least] += chunk.weights[i]
    count = 0
    for i in range(span):
        weight = weights[i]
        keys[count], weights[count] = least + i, weight
        count += weight != 0
    chunk.weights, chunk.count = weights, count
    return 0


cdef int find_slots(
    const Summary* old, const Chunk* chunk, uint32_t* found, Scratch* scratch
) except -1 nogil:
    """A binary search without branches for each value."""
    cdef Py_ssize_t i, lane, step, start = 0, size = old.size, padded = 1
    cdef Py_ssize_t at[LANES]
    cdef const int64_t* keys = chunk.keys
    while padded <= size:
        padded *= 2
    cdef int64_t* thresholds = <int64_t*>reserve(scratch, padded * sizeof(int64_t))
    for i in range(padded):
        thresholds[i] = old.entries[i].key if i < size else INT64_MAX

    while start + LANES <= chunk.count:
        for lane in range(LANES):
            at[lane] = 0
        step = padded >> 1
        while step:
            for lane in range(LANES):
                at[lane] += step & -<Py_ssize_t>(
                    thresholds[at[lane] + step - 1] < keys[start + lane]
                )
            step >>= 1
        for lane in range(LANES):
            i = at[lane]
            found[start + lane] = 2 * i + ((thresholds[i] == keys[start + lane]) & (i < size))
        start += LANES
    for start in range(start, chunk.count):
        i, step = 0, padded >> 1
        while step:
            i += step & -<Py_ssize_t>(thresholds[i + step - 1] < keys[start])
            step >>= 1
        found[start] = 2 * i + ((thresholds[i] == keys[start]) & (i < size))
    return 0


cdef inline double fair_weight(const Survey* survey, double start, double end) noexcept nogil:
    return survey.fair_share / density(&survey.focus, start, end)


cdef inline Opening opening_for(
    const Survey* survey, Py_ssize_t i, int64_t added, int64_t added_before
) noexcept nogil:
    if survey.fair_share == 0 or i == 0 or i == survey.old.size:
        return TRACE
    cdef const Entry* right = &survey.old.entries[i]
    cdef double held = between(right - 1, right), expected = held * survey.growth
    # Four standard deviations: chance seldom does it, a burst or a shift does.
    if added > expected + 4 * sqrt((expected + survey.focus.unit) * survey.focus.unit):
        return TRACE
    cdef double end = right.guess + added_before + added
    if held + added > OVERFULL * fair_weight(survey, end - held - added, end):
        return HALVE
    return CLOSED


cdef void offer(
    const Survey* survey, Py_ssize_t i, Opening opening, const Item* items, const Slot* slot,
    int64_t added_before, Summary* out,
) noexcept nogil:
    """Append fresh entries for bucket `i`, whose new values are the sorted `items`."""
    cdef const Summary* old = survey.old
    cdef int64_t key, equal, added = added_before
    cdef double due = 0, start = 0, end = 0, margin = 0, rank
    cdef Py_ssize_t j = 0, count = slot.count
    cdef Ranks ranks
    if opening == HALVE:
        start = old.entries[i - 1].guess + old.entries[i - 1].equal + added_before
        end = old.entries[i].guess + added_before + slot.weight
        margin = min((end - start) / 4, fair_weight(survey, start, end))
    while j < count:
        key, equal = items[j].key, 0
        while j < count and items[j].key == key:
            equal += items[j].weight
            j += 1
        added += equal
        if added < due and j < count:
            continue
        ranks = ranks_before(old, i, key)
        rank = ranks.guess + added
        if opening == HALVE and not (start + margin <= rank and rank - equal <= end - margin):
            continue
        out.entries[out.size] = Entry(
            key, ranks.low + added - equal, ranks.high + added - equal,
            ranks.guess + added - equal, equal, True,
        )
        out.size += 1
        if survey.fair_share:
            # Detail finer than a bucket's own sampling noise would only be pruned again.
            due = added + sqrt(fair_weight(survey, rank, rank) * survey.focus.unit)


cdef int absorb(
    const Summary* old, Chunk chunk, const Goal* goal, Summary* out, CountingScratch* scratch
) except -1 nogil:
    """Write `old` with `chunk` added to `out`. With no `goal`, keep every new value.

    The chunk's keys are overwritten.
    """
    cdef Py_ssize_t i, size = old.size
    out.floats, out.records = old.floats, old.records + chunk.count
    if chunk.count > 64 and not old.floats:
        tally(&chunk, &scratch.tally)

    cdef uint32_t* found = <uint32_t*>reserve(&scratch.slots, chunk.count * sizeof(uint32_t))
    cdef Slot* slots = <Slot*>reserve(&scratch.buckets, (size + 1) * (2 * sizeof(Slot) + 1))
    cdef char* openings = <char*>(slots + 2 * (size + 1))
    cdef Slot* slot
    cdef int64_t added = 0, weight
    memset(slots, 0, (size + 1) * 2 * sizeof(Slot))
    find_slots(old, &chunk, found, &scratch.thresholds)
    for i in range(chunk.count):
        weight = chunk.weights[i] if chunk.weights else 1
        slots[found[i]].weight += weight
        slots[found[i]].count += 1
        added += weight
    out.total = old.total + added

    cdef Survey survey = Survey(old, focus_on(goal, out.total, out.records), 0, 0)
    if goal and widest_gap(old):
        survey.fair_share = 1.0 / max(size, goal.room // TYPICAL_ENTRY_BYTES)
        survey.growth = <double>added / old.total

    # Item 0 is a bin for the values of closed slots, which saves a branch.
    cdef Py_ssize_t opened = 1
    added = 0
    for i in range(size + 1):
        slot = &slots[2 * i]
        openings[i] = opening_for(&survey, i, slot.weight, added) if slot.count else CLOSED
        if openings[i] != CLOSED:
            slot.cursor = opened
            opened += slot.count
        added += slot.weight + slot[1].weight
    cdef Item* items = <Item*>reserve(&scratch.items, 2 * opened * sizeof(Item))
    if opened > 1:
        for i in range(chunk.count):
            slot = &slots[found[i]]
            items[slot.cursor] = Item(chunk.keys[i], chunk.weights[i] if chunk.weights else 1)
            slot.cursor += slot.cursor != 0
        for i in range(size + 1):
            slot = &slots[2 * i]
            if slot.cursor:
                slot.cursor -= slot.count
                sort(items + slot.cursor, items + opened, slot.count)
    if goal and survey.fair_share == 0 and too_many(items + 1, opened - 1, goal):
        survey.fair_share = <double>TYPICAL_ENTRY_BYTES / goal.room

    make_room(out, size + opened)
    cdef Entry* entry
    added = 0
    for i in range(size + 1):
        slot = &slots[2 * i]
        if slot.cursor:
            offer(&survey, i, <Opening>openings[i], items + slot.cursor, slot, added, out)
        added += slot.weight
        if i < size:
            entry = &old.entries[i]
            out.entries[out.size] = Entry(
                entry.key, entry.low + added, entry.high + added, entry.guess + added,
                entry.equal + slot[1].weight, False,
            )
            out.size += 1
            added += slot[1].weight
    return 0


cdef bint too_many(const Item* items, Py_ssize_t count, const Goal* goal) noexcept nogil:
    """Whether these sorted values could not be kept exactly, however well they pack."""
    cdef Py_ssize_t i, distinct = 1
    for i in range(1, count):
        distinct += items[i].key != items[i - 1].key
    return distinct * LEAST_ENTRY_BYTES > goal.room
