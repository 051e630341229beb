"""Values with certain bounds on their ranks, after Greenwald and Khanna: joining and asking.

Bounds come from exact counts alone, so they hold whichever entries are kept. Guesses assume
that a bucket's weight is spread evenly, and never leave the bounds.
"""

from libc.math cimport isinf
from libc.stdint cimport INT64_MIN
from libc.stdlib cimport free, malloc


cdef int out_of_memory() except -1 nogil:
    with gil:
        raise MemoryError


cdef void* reserve(Scratch* scratch, size_t size) except NULL nogil:
    """At least `size` bytes. What was there before may be lost."""
    if size >= scratch.capacity:
        free(scratch.data)
        scratch.capacity = size + size // 4 + 64
        scratch.data = malloc(scratch.capacity)
        if scratch.data == NULL:
            scratch.capacity = 0
            out_of_memory()
    return scratch.data


cdef int make_room(Summary* summary, Py_ssize_t size) except -1 nogil:
    """Empty `summary`, ready for up to `size` entries."""
    summary.entries = <Entry*>reserve(&summary.memory, size * sizeof(Entry))
    summary.size = 0
    return 0


cdef int combine(const Summary* first, const Summary* second, Summary* out) except -1 nogil:
    """Summarise both streams, losing nothing. The lighter one's entries count as fresh."""
    cdef Py_ssize_t i = 0, j = 0
    cdef Entry entry
    cdef Ranks other
    if first.total < second.total:
        first, second = second, first
    make_room(out, first.size + second.size)
    while i < first.size or j < second.size:
        if j == second.size or (i < first.size and first.entries[i].key <= second.entries[j].key):
            entry = first.entries[i]
            entry.standing = OLD
            i += 1
            if j < second.size and second.entries[j].key == entry.key:
                other = Ranks(
                    second.entries[j].low, second.entries[j].high, second.entries[j].guess
                )
                entry.equal += second.entries[j].equal
                j += 1
            else:
                other = ranks_before(second, j, entry.key)
        else:
            entry = second.entries[j]
            entry.standing = FRESH
            j += 1
            other = ranks_before(first, i, entry.key)
        entry.low += other.low
        entry.high += other.high
        entry.guess += other.guess
        append(out, entry)
    out.total = first.total + second.total
    out.records = first.records + second.records
    out.floats = first.floats
    return 0


cdef bint turn_to_floats(Summary* summary) noexcept nogil:
    """Round integer keys to floats, joining those that meet. Says whether any may have moved."""
    cdef Py_ssize_t i, kept = 0
    cdef Entry entry
    cdef Entry* last
    cdef bint rounded = False
    if summary.floats:
        return False
    for i in range(summary.size):
        entry = summary.entries[i]
        rounded |= may_round(entry.key)
        entry.key = key_of(<double>entry.key)
        if kept and summary.entries[kept - 1].key == entry.key:
            last = &summary.entries[kept - 1]
            last.equal = max(last.equal + entry.equal, entry.low + entry.equal - last.high)
            last.low = entry.low + entry.equal - last.equal
            last.guess = max(last.guess, last.low)
        else:
            summary.entries[kept] = entry
            kept += 1
    summary.size = kept
    summary.floats = True
    return rounded


cdef int64_t widest_gap(const Summary* summary) noexcept nogil:
    """0 when the summary is exact."""
    cdef int64_t widest = 0
    cdef Py_ssize_t i
    for i in range(1, summary.size):
        widest = max(widest, gap(&summary.entries[i - 1], &summary.entries[i]))
    return widest


cdef enum Column:
    KEY
    HIGH
    LOW_THROUGH
    GUESS_THROUGH


cdef inline Py_ssize_t first_reaching(
    const Summary* summary, Column column, int64_t goal
) noexcept nogil:
    """The first entry whose `column` is at least `goal`, or the size if there is none."""
    cdef Py_ssize_t start = 0, end = summary.size, middle
    cdef const Entry* entry
    cdef int64_t found
    while start < end:
        middle = (start + end) // 2
        entry = &summary.entries[middle]
        if column == KEY:
            found = entry.key
        elif column == HIGH:
            found = entry.high
        elif column == LOW_THROUGH:
            found = entry.low + entry.equal
        else:
            found = entry.guess + entry.equal
        if found < goal:
            start = middle + 1
        else:
            end = middle
    return start


cdef Ranks weight_up_to(const Summary* summary, int64_t key) noexcept nogil:
    """The weight of the values that are at most `key`."""
    cdef Py_ssize_t i = first_reaching(summary, KEY, key)
    if i == summary.size or summary.entries[i].key != key:
        return ranks_before(summary, i, key)
    cdef const Entry* entry = &summary.entries[i]
    return Ranks(entry.low + entry.equal, entry.high + entry.equal, entry.guess + entry.equal)


cdef int64_t weight_below_at_most(const Summary* summary, int64_t key) noexcept nogil:
    """The most that the values less than `key` can weigh."""
    cdef Py_ssize_t i = first_reaching(summary, KEY, key)
    return summary.entries[i].high if i < summary.size else summary.total


cdef int64_t key_at(int64_t start, int64_t end, double share, bint floats) noexcept nogil:
    """The inverse of `position`."""
    cdef uint64_t inside = distance(start, end) - 1
    if inside == 0:
        return start if share < 0.5 else end
    if not floats:
        share = min(share, 1 - 1e-15)
        return <int64_t>(<uint64_t>start + 1 + min(<uint64_t>(share * inside), inside - 1))
    cdef double left = float_of(start), right = float_of(end)
    if isinf(left) or isinf(right):
        return end if isinf(left) else start
    return min(max(key_of(2 * (left / 2 + share * (right / 2 - left / 2))), start), end)


cdef int64_t likeliest(const Summary* summary, int64_t rank, const KeyRange* within) noexcept nogil:
    """Interpolate between the entries around `rank`, or the ends of the range that holds it."""
    cdef Py_ssize_t first = first_reaching(summary, KEY, within.first)
    cdef Py_ssize_t end = first_reaching(summary, KEY, within.last)
    end += end < summary.size and summary.entries[end].key == within.last
    cdef Py_ssize_t i = min(max(first_reaching(summary, GUESS_THROUGH, rank), first), end)
    cdef const Entry* right = summary.entries + i
    cdef const Entry* left = right - 1
    # The ends lie just outside the range, unless no key is left there.
    cdef int64_t start = within.first - (within.first > INT64_MIN), before = within.before
    cdef int64_t stop = within.last + (within.last < INT64_MAX), through = within.through
    if i < end:
        if right.guess < rank:
            return right.key
        stop, through = right.key, right.guess
    if i > first:
        start, before = left.key, left.guess + left.equal
    cdef double share = (rank - before - 0.5) / (through - before)
    return min(max(key_at(start, stop, share, summary.floats), within.first), within.last)


cdef int64_t bring_within(
    const Summary* summary, int64_t key, int64_t rank, int64_t slack
) noexcept nogil:
    """The nearest to `key` that is certainly within `slack` of `rank`.

    There is always one if `slack` is at least half the widest gap.
    """
    key = max(key, summary.entries[first_reaching(summary, LOW_THROUGH, rank - slack)].key)
    return min(key, summary.entries[first_reaching(summary, HIGH, rank + slack) - 1].key)


cdef Bounds bounds_at(const Summary* summary, int64_t rank) noexcept nogil:
    """The nearest entries that are certainly on either side of `rank`."""
    return Bounds(
        summary.entries[first_reaching(summary, HIGH, rank) - 1].key,
        summary.entries[first_reaching(summary, LOW_THROUGH, rank)].key,
    )
