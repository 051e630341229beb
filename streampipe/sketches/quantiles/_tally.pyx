"""Integers from a narrow range, counted in a table. This is the path of packet lengths.

An exact summary of them is read into the table and written from it in its packed form.
"""

from libc.stdint cimport INT64_MAX, INT64_MIN, uint64_t
from libc.string cimport memset

from streampipe.sketches.quantiles._summary cimport FRESH, Entry, distance, make_room, reserve
from streampipe.sketches.quantiles._varints cimport MAX_NUMBER_BYTES, Reader, read, write

cdef enum:
    SPAN_PER_KEY = 8  # a sparser tally costs more to scan than it saves
    GLANCE = 8  # keys that are enough to show that most wide chunks are wide


cdef inline int64_t first_key(const Narrow* part) noexcept nogil:
    cdef Reader reader = Reader(part.packed, part.packed + part.packed_bytes, False)
    cdef uint64_t shift = read(&reader)
    return <uint64_t>INT64_MIN + (read(&reader) << shift)


cdef void count_packed(const Narrow* part, Tally tally) noexcept nogil:
    cdef Reader reader = Reader(part.packed, part.packed + part.packed_bytes, False)
    cdef uint64_t shift = read(&reader), at = distance(tally.least, INT64_MIN), flagged
    while reader.at < reader.end:
        at += read(&reader) << shift
        flagged = read(&reader)
        tally.weights[at] += flagged >> 1
        if flagged & 1:  # stored bytes may spell out that nothing was dropped, and none is unsure
            read(&reader)
            read(&reader)


cdef int count_if_narrow(
    const Chunk* chunk, const Narrow* parts, Py_ssize_t part_count, Tally* out, Scratch* scratch
) except -1 nogil:
    """Tally a chunk and some summaries, or return 0. They hold at least one value."""
    cdef const int64_t* keys = chunk.keys
    cdef const int64_t* given = chunk.weights
    cdef Py_ssize_t i, count = chunk.count, items = count
    cdef int64_t first, least = INT64_MAX, most = INT64_MIN
    cdef uint64_t bits = 0
    for i in range(part_count):
        first = first_key(&parts[i])
        least, most = min(least, first), max(most, first + (parts[i].span - 1))
        items += parts[i].entry_count
    cdef uint64_t limit = min(SPAN_PER_KEY * items, MAX_SPAN)
    for i in range(min(count, GLANCE)):
        least, most = min(least, keys[i]), max(most, keys[i])
    if distance(least, most) >= limit:
        return 0
    # For small keys one vectorised pass gives a range, where minimum and maximum would be slow.
    for i in range(count):
        bits |= keys[i]
    if count and bits < limit and bits < 2048:
        least, most = min(least, 0), max(most, <int64_t>bits)
    else:
        for i in range(count):
            least, most = min(least, keys[i]), max(most, keys[i])
    if distance(least, most) >= limit:
        return 0
    cdef Py_ssize_t span = most - least + 1
    cdef int64_t* weights = <int64_t*>reserve(scratch, span * sizeof(int64_t))
    memset(weights, 0, span * sizeof(int64_t))
    out[0] = Tally(least, span, weights)
    for i in range(count):
        weights[keys[i] - least] += given[i] if given else 1
    for i in range(part_count):
        count_packed(&parts[i], out[0])
    return 1


cdef int join_equal_keys(Chunk* chunk, Scratch* scratch) except -1 nogil:
    """Shrink a chunk from a narrow range to each distinct key and its weight."""
    cdef Tally tally
    cdef Py_ssize_t i, count = 0
    if count_if_narrow(chunk, NULL, 0, &tally, scratch):
        for i in range(tally.span):
            if tally.weights[i]:
                chunk.keys[count], tally.weights[count] = tally.least + i, tally.weights[i]
                count += 1
        chunk.weights, chunk.count = tally.weights, count
    return 0


cdef int as_entries(const Tally* tally, Summary* out) except -1 nogil:
    cdef Tally counted = tally[0]
    cdef Py_ssize_t i, size = 0
    cdef int64_t weight, below = 0
    make_room(out, counted.span)
    for i in range(counted.span):
        # Written always and kept sometimes: a branch here would be mispredicted.
        weight = counted.weights[i]
        out.entries[size] = Entry(counted.least + i, below, below, below, weight, FRESH)
        size += weight != 0
        below += weight
    out.size, out.total, out.floats = size, below, False
    return 0


cdef int as_packed(const Tally* tally, Narrow* out, Scratch* scratch) except -1 nogil:
    """As `_packing` would, but taking no low zero bits off the keys."""
    cdef Tally counted = tally[0]
    cdef uint8_t* packed = <uint8_t*>reserve(scratch, 1 + 2 * MAX_NUMBER_BYTES * counted.span)
    cdef Py_ssize_t i, first = 0, size = 1
    while counted.weights[first] == 0:
        first += 1
    cdef uint8_t* at = write(write(packed, 0), distance(INT64_MIN, counted.least + first))
    at = write(at, <uint64_t>counted.weights[first] << 1)
    cdef Py_ssize_t last = first
    cdef uint8_t* end
    for i in range(first + 1, counted.span):
        # Written always and kept sometimes, as above.
        end = write(write(at, i - last), <uint64_t>counted.weights[i] << 1)
        at = end if counted.weights[i] else at
        last = i if counted.weights[i] else last
        size += counted.weights[i] != 0
    out[0] = Narrow(packed, at - packed, size, last - first + 1)
    return 0
