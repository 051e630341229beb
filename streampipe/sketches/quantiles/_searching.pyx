"""Finds where each value of a chunk falls among a summary's entries.

Slot 2·i is the bucket just before entry i, and slot 2·i + 1 the entry itself. A guide table, laid
out on a logarithmic scale, leaves a few entries to search. Where values crowd into little of that
scale, every one gets a whole binary search instead.
"""

from libc.stdint cimport INT64_MAX, int64_t
from libc.string cimport memset

from streampipe.sketches.quantiles._summary cimport as_float_key, distance, reserve
from streampipe.sketches.quantiles._varints cimport leading_zeros

cdef enum:
    GUIDE_BITS = 12
    GUIDE_SIZE = 1 << GUIDE_BITS
    WINDOW = 8  # a guided search finds one of this many places
    OUTLIERS = 64  # one entry in this many, at each end, is beyond the guide's range
    SAMPLES = 64  # values on which the guide is tried first
    MOST_MISSES = 4  # of those, that may need a whole search

cdef struct Guide:
    int64_t least
    int64_t most
    int shift
    uint32_t* starts  # for each step, how many entries are in the steps before


cdef inline size_t step_of(const Guide* guide, int64_t key, bint floats) noexcept nogil:
    key = min(max(as_float_key(key, floats), guide.least), guide.most)
    return distance(guide.least, key) >> guide.shift


cdef void lay_out(Guide* guide, const Summary* summary) noexcept nogil:
    cdef Py_ssize_t i, size = summary.size
    guide.least = as_float_key(summary.entries[size // OUTLIERS].key, summary.floats)
    guide.most = as_float_key(summary.entries[size - 1 - size // OUTLIERS].key, summary.floats)
    guide.shift = max(64 - leading_zeros(distance(guide.least, guide.most) | 1) - GUIDE_BITS, 0)
    cdef uint32_t* starts = guide.starts
    cdef uint32_t before = 0
    memset(starts, 0, (GUIDE_SIZE + 1) * sizeof(uint32_t))
    for i in range(size):
        starts[step_of(guide, summary.entries[i].key, summary.floats) + 1] += 1
    for i in range(GUIDE_SIZE):
        before += starts[i]
        starts[i] = before


cdef bint serves(
    Guide* guide, const Summary* summary, const int64_t* thresholds, const Chunk* chunk
) noexcept nogil:
    """Lay the guide out if it may be worth that, and try it."""
    cdef Py_ssize_t i, misses = 0
    cdef int64_t key
    if summary.size < OUTLIERS or chunk.count < GUIDE_SIZE:
        return False
    lay_out(guide, summary)
    for i in range(SAMPLES):
        key = chunk.keys[i * chunk.count // SAMPLES]
        misses += thresholds[guide.starts[step_of(guide, key, summary.floats)] + WINDOW - 1] < key
    return misses <= MOST_MISSES


cdef inline const int64_t* search(const int64_t* at, size_t places, int64_t key) noexcept nogil:
    """The first of `places`, a power of two, that is not below `key`, or else the last."""
    while places > 1:
        places >>= 1
        at += places & -<size_t>(at[places - 1] < key)  # a mask, or the compiler would branch
    return at


cdef inline uint32_t slot_at(
    const int64_t* thresholds, Py_ssize_t size, const int64_t* at, int64_t key
) noexcept nogil:
    return min(2 * (at - thresholds) + (at[0] == key), 2 * size)


cdef inline void search_guided(
    const int64_t* thresholds, Py_ssize_t size, size_t places, Guide guide, Chunk chunk,
    bint floats, uint32_t* found,
) noexcept nogil:
    cdef const int64_t* at
    cdef int64_t key
    cdef Py_ssize_t i
    for i in range(chunk.count):
        key = chunk.keys[i]
        at = search(thresholds + guide.starts[step_of(&guide, key, floats)], WINDOW, key)
        if at[0] < key:
            at = search(thresholds, places, key)
        found[i] = slot_at(thresholds, size, at, key)


cdef void search_in_lanes(
    const int64_t* thresholds, Py_ssize_t size, size_t places, Chunk chunk, uint32_t* found
) noexcept nogil:
    cdef Py_ssize_t lane, step, start = 0
    cdef const int64_t* at[LANES]
    cdef const int64_t* ahead
    cdef int64_t keys[LANES]
    while start < chunk.count:
        for lane in range(LANES):
            at[lane], keys[lane] = thresholds, chunk.keys[min(start + lane, chunk.count - 1)]
        step = places >> 1
        while step:
            for lane in range(LANES):
                ahead = at[lane] + step
                at[lane] = ahead if (ahead - 1)[0] < keys[lane] else at[lane]
            step >>= 1
        for lane in range(LANES):
            found[start + lane] = slot_at(thresholds, size, at[lane], keys[lane])
        start += LANES


cdef int find_slots(
    const Summary* summary, const Chunk* chunk, uint32_t* found, Scratch* scratch
) except -1 nogil:
    """`found` has room for whole lanes."""
    cdef Py_ssize_t i, size = summary.size, places = 1
    while places <= size:
        places *= 2
    cdef int64_t* thresholds = <int64_t*>reserve(
        scratch, (places + WINDOW) * sizeof(int64_t) + (GUIDE_SIZE + 1) * sizeof(uint32_t)
    )
    for i in range(places + WINDOW):
        thresholds[i] = summary.entries[i].key if i < size else INT64_MAX
    cdef Guide guide
    guide.starts = <uint32_t*>(thresholds + places + WINDOW)
    if not serves(&guide, summary, thresholds, chunk):
        search_in_lanes(thresholds, size, places, chunk[0], found)
    elif summary.floats:
        search_guided(thresholds, size, places, guide, chunk[0], True, found)
    else:
        search_guided(thresholds, size, places, guide, chunk[0], False, found)
    return 0
