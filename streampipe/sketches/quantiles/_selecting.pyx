"""Finds the keys at a few ranks without sorting: a radix selection over their own range."""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from streampipe.sketches.quantiles._summary cimport distance
from streampipe.sketches.quantiles._varints cimport leading_zeros

cdef enum:
    FEW = 6  # up to here, comparing every pair is faster than another pass
    MAX_BITS = 8

# A key's digit is its distance from `least`, shifted.
cdef struct Digits:
    int64_t least
    int shift
    int bits
    uint32_t starts[(1 << MAX_BITS) + 1]  # how many keys have a smaller digit


cdef void count_digits(const int64_t* keys, Py_ssize_t count, Digits* digits) noexcept nogil:
    cdef int64_t least = keys[0], most = least
    cdef Py_ssize_t i
    for i in range(count):
        least, most = min(least, keys[i]), max(most, keys[i])
    cdef int bits = min(64 - leading_zeros(count), MAX_BITS)
    cdef int shift = max(64 - leading_zeros(distance(least, most) | 1) - bits, 0)
    digits.least, digits.shift, digits.bits = least, shift, bits
    memset(digits.starts, 0, ((1 << bits) + 1) * sizeof(uint32_t))
    for i in range(count):
        digits.starts[(distance(least, keys[i]) >> shift) + 1] += 1
    cdef uint32_t below = 0
    for i in range(1, (1 << bits) + 1):
        below += digits.starts[i]
        digits.starts[i] = below


cdef inline int64_t among_few(const int64_t* keys, Py_ssize_t count, int64_t rank) noexcept nogil:
    """The greatest key that has fewer than `rank` below it."""
    cdef int64_t found = keys[0], below
    cdef bint any_found = False, better
    cdef Py_ssize_t i, j
    for i in range(count):
        below = 0
        for j in range(count):
            below += keys[j] < keys[i]
        better = (below < rank) & ((keys[i] > found) | (not any_found))
        found = keys[i] if better else found
        any_found |= better
    return found


cdef int64_t among_many(
    const int64_t* keys, Py_ssize_t count, int64_t rank, const Digits* digits, int64_t* spare
) noexcept nogil:
    cdef Digits finer
    cdef Py_ssize_t i, digit, step, kept
    cdef int64_t key, start
    cdef uint64_t span
    while True:
        digit, step = 0, 1 << (digits.bits - 1)
        while step:
            digit += step if digits.starts[digit + step] < rank else 0
            step >>= 1
        start = <int64_t>(<uint64_t>digits.least + (<uint64_t>digit << digits.shift))
        if digits.shift == 0:
            return start
        rank -= digits.starts[digit]
        kept, span = 0, <uint64_t>1 << digits.shift
        for i in range(count):
            key = spare[kept] = keys[i]
            kept += (key >= start) & (distance(start, key) < span)
        keys, count = spare, kept
        if count <= FEW:
            return among_few(keys, count, rank)
        count_digits(keys, count, &finer)
        digits = &finer


cdef void select_keys(
    const int64_t* keys, Py_ssize_t count, int64_t* ranks, Py_ssize_t rank_count, int64_t* spare
) noexcept nogil:
    """Replace each of `ranks`, counted from 1, by its key. `spare` has room for `count` keys."""
    cdef Digits digits
    cdef Py_ssize_t i
    if count <= FEW:
        for i in range(rank_count):
            ranks[i] = among_few(keys, count, ranks[i])
        return
    count_digits(keys, count, &digits)
    for i in range(rank_count):
        ranks[i] = among_many(keys, count, ranks[i], &digits, spare)
