from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy


# How pruning should regard an entry.
cdef enum Standing:
    OLD
    FRESH  # it came with the latest chunk or merge
    RANGE_EDGE  # fresh, and at the edge of a range that the stream may be closing in on

# One kept value. "Below" is the total weight of the smaller values in the stream.
cdef struct Entry:
    int64_t key  # an integer as itself, a float through `key_of`
    int64_t low  # below is at least this
    int64_t high  # and at most this
    int64_t guess  # and probably about this
    int64_t equal  # the weight seen at this very value since it was first kept
    Standing standing

# Working memory that grows on demand and is reused.
cdef struct Scratch:
    void* data
    size_t capacity

# Entries in key order. The first is the minimum and the last the maximum. The open range
# between two neighbours is a bucket.
cdef struct Summary:
    Entry* entries
    Py_ssize_t size
    int64_t total  # the weight of all values
    int64_t records  # their number
    bint floats
    Scratch memory

cdef struct Ranks:
    int64_t low
    int64_t high
    int64_t guess

cdef struct Bounds:
    int64_t lower
    int64_t upper

# The keys from `first` to `last`, with the exact weight before them and through them.
cdef struct KeyRange:
    int64_t first
    int64_t last
    int64_t before
    int64_t through


cdef int out_of_memory() except -1 nogil
cdef void* reserve(Scratch* scratch, size_t size) except NULL nogil
cdef int make_room(Summary* summary, Py_ssize_t size) except -1 nogil
cdef int combine(const Summary* first, const Summary* second, Summary* out) except -1 nogil
cdef bint turn_to_floats(Summary* summary) noexcept nogil
cdef int64_t widest_gap(const Summary* summary) noexcept nogil
cdef Ranks weight_up_to(const Summary* summary, int64_t key) noexcept nogil
cdef int64_t weight_below_at_most(const Summary* summary, int64_t key) noexcept nogil
cdef int64_t likeliest(const Summary* summary, int64_t rank, const KeyRange* within) noexcept nogil
cdef int64_t bring_within(
    const Summary* summary, int64_t key, int64_t rank, int64_t slack
) noexcept nogil
cdef Bounds bounds_at(const Summary* summary, int64_t rank) noexcept nogil


cdef inline int64_t key_of(double value) noexcept nogil:
    """An integer that sorts as the float does. Both zeros give 0."""
    cdef int64_t bits
    memcpy(&bits, &value, 8)
    cdef int64_t sign = bits >> 63
    return ((bits & INT64_MAX) ^ sign) - sign


cdef inline double float_of(int64_t key) noexcept nogil:
    cdef uint64_t bits = <uint64_t>key if key >= 0 else <uint64_t>-key | (<uint64_t>1 << 63)
    cdef double value
    memcpy(&value, &bits, 8)
    return value


cdef inline int64_t as_float_key(int64_t key, bint floats) noexcept nogil:
    """The key of the nearest float. Such keys lie on a scale that is nearly logarithmic."""
    return key if floats else key_of(<double>key)


cdef inline uint64_t distance(int64_t start, int64_t end) noexcept nogil:
    return <uint64_t>end - <uint64_t>start


cdef inline bint may_round(int64_t value) noexcept nogil:
    """Whether this integer is outside the range in which floats hold them all."""
    return value > (<int64_t>1 << 53) or value < -(<int64_t>1 << 53)


cdef inline int64_t rank_uncertainty(const Entry* entry) noexcept nogil:
    return entry.high - entry.low


cdef inline int64_t gap(const Entry* left, const Entry* right) noexcept nogil:
    """The most weight that can lie strictly between two entries."""
    return right.high - left.low - left.equal


cdef inline int64_t between(const Entry* left, const Entry* right) noexcept nogil:
    """The weight that probably lies strictly between two entries."""
    return right.guess - left.guess - left.equal


cdef inline double width(int64_t start, int64_t end, bint floats) noexcept nogil:
    """Half the difference of two values, which is finite even for huge ones."""
    return float_of(end) / 2 - float_of(start) / 2 if floats else distance(start, end) / 2.0


cdef inline double position(int64_t start, int64_t key, int64_t end, bint floats) noexcept nogil:
    """Where `key` lies inside a bucket, from 0 to 1."""
    cdef double share
    if not floats:
        return (distance(start, key) - 0.5) / (distance(start, end) - 1)
    share = width(start, key, True) / width(start, end, True)
    return share if 0 <= share <= 1 else 1.0


cdef inline Ranks ranks_inside(
    const Entry* left, const Entry* right, int64_t key, bint floats
) noexcept nogil:
    """The weight below a key that lies strictly between two neighbours."""
    cdef int64_t weight = between(left, right)
    cdef int64_t share = <int64_t>(weight * position(left.key, key, right.key, floats) + 0.5)
    return Ranks(left.low + left.equal, right.high, left.guess + left.equal + min(share, weight))


cdef inline Ranks ranks_before(const Summary* summary, Py_ssize_t i, int64_t key) noexcept nogil:
    """The weight below a key that is not kept, and would come just before entry `i`."""
    if i == 0:
        return Ranks(0, 0, 0)
    if i == summary.size:
        return Ranks(summary.total, summary.total, summary.total)
    return ranks_inside(&summary.entries[i - 1], &summary.entries[i], key, summary.floats)


cdef inline void append(Summary* summary, Entry entry) noexcept nogil:
    summary.entries[summary.size] = entry
    summary.size += 1


cdef inline void swap(Summary* first, Summary* second) noexcept nogil:
    first[0], second[0] = second[0], first[0]
