"""Puts weighted keys in order: by radix in general, and by a tally when their range is narrow."""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streampipe.sketches.quantiles._summary cimport FRESH, Entry, distance, make_room, reserve
from streampipe.sketches.quantiles._varints cimport leading_zeros

cdef enum:
    FEW = 24  # up to here insertion is faster than another pass
    MAX_BITS = 10
    MAX_SPAN = 1 << 16
    SPAN_PER_KEY = 8  # a sparser tally costs more to scan than it saves


cdef inline void insertion_sort(Item* items, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Item item
    for i in range(1, count):
        item = items[i]
        j = i
        while j and items[j - 1].key > item.key:
            items[j] = items[j - 1]
            j -= 1
        items[j] = item


cdef void sort(Item* items, Item* spare, Py_ssize_t count) noexcept nogil:
    """Sort by key. `spare` has room for `count` items."""
    if count <= FEW:
        insertion_sort(items, count)
        return
    cdef int64_t least = items[0].key, most = least
    cdef bint ordered = True
    cdef Py_ssize_t i, digit, start = 0
    for i in range(1, count):
        ordered &= items[i].key >= most
        least, most = min(least, items[i].key), max(most, items[i].key)
    if ordered:
        return

    cdef int bits = min(64 - leading_zeros(count), MAX_BITS)
    cdef int shift = max(64 - leading_zeros(distance(least, most)) - bits, 0)
    cdef Py_ssize_t digits = (distance(least, most) >> shift) + 1
    cdef uint32_t ends[(1 << MAX_BITS) + 1]
    memset(ends, 0, (digits + 1) * sizeof(uint32_t))
    for i in range(count):
        ends[(distance(least, items[i].key) >> shift) + 1] += 1
    for digit in range(digits):
        ends[digit + 1] += ends[digit]
    for i in range(count):
        digit = distance(least, items[i].key) >> shift
        spare[ends[digit]] = items[i]
        ends[digit] += 1
    memcpy(items, spare, count * sizeof(Item))
    for digit in range(digits):
        if ends[digit] - start > FEW:
            sort(items + start, spare, ends[digit] - start)
        start = ends[digit]
    insertion_sort(items, count)


cdef Py_ssize_t sort_distinct(Item* items, Item* spare, Py_ssize_t count) noexcept nogil:
    """Sort one or more items, join those with equal keys, and return how many are left."""
    cdef Py_ssize_t i, last = 0
    sort(items, spare, count)
    for i in range(1, count):
        if items[i].key == items[last].key:
            items[last].weight += items[i].weight
        else:
            last += 1
            items[last] = items[i]
    return last + 1


cdef struct Tally:
    int64_t least
    Py_ssize_t span
    int64_t* weights


cdef int count_if_narrow(
    const Chunk* chunk, int64_t least, int64_t most, Py_ssize_t others, Tally* out, Scratch* scratch
) except -1 nogil:
    """Tally a chunk, leaving room for `others` from `least` to `most`, or return 0."""
    cdef const int64_t* keys = chunk.keys
    cdef Py_ssize_t i, count = chunk.count
    cdef uint64_t limit = min(SPAN_PER_KEY * (count + others), MAX_SPAN), bits = least | most
    # For small keys one vectorised pass gives a range, where minimum and maximum would be slow.
    for i in range(count):
        bits |= keys[i]
    if bits < limit and bits < 2048:
        least, most = 0, bits
    else:
        for i in range(count):
            least, most = min(least, keys[i]), max(most, keys[i])
        if distance(least, most) >= limit:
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
    out[0] = Tally(least, span, weights)
    return 1


cdef int tally(Chunk* chunk, Scratch* scratch) except -1 nogil:
    """Shrink a chunk of integers from a narrow range to each distinct one and its weight."""
    cdef Tally counted
    cdef Py_ssize_t i, count = 0
    if not count_if_narrow(chunk, chunk.keys[0], chunk.keys[0], 0, &counted, scratch):
        return 0
    for i in range(counted.span):
        if counted.weights[i]:
            chunk.keys[count], counted.weights[count] = counted.least + i, counted.weights[i]
            count += 1
    chunk.weights, chunk.count = counted.weights, count
    return 1


cdef int tally_exactly(
    const Summary* old, const Chunk* chunk, Summary* out, Scratch* scratch
) except -1 nogil:
    """Add integers to an exact summary, or return 0 unless both lie in one narrow range.

    This is the path of packet lengths.
    """
    cdef Tally counted
    cdef Py_ssize_t i, size = 0
    cdef int64_t weight, below = 0
    cdef int64_t least = old.entries[0].key if old.size else chunk.keys[0]
    cdef int64_t most = old.entries[old.size - 1].key if old.size else least
    if not count_if_narrow(chunk, least, most, old.size, &counted, scratch):
        return 0
    for i in range(old.size):
        counted.weights[old.entries[i].key - counted.least] += old.entries[i].equal
    make_room(out, min(old.size + chunk.count, counted.span) + 1)
    for i in range(counted.span):
        # Written always and kept sometimes: a branch here would be mispredicted.
        weight = counted.weights[i]
        out.entries[size] = Entry(counted.least + i, below, below, below, weight, FRESH)
        size += weight != 0
        below += weight
    out.size, out.total = size, below
    return 1
