"""Puts weighted keys in order, by a radix sort over their own range."""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from streampipe.sketches.quantiles._summary cimport distance
from streampipe.sketches.quantiles._varints cimport leading_zeros

cdef enum:
    FEW = 24  # up to here insertion is faster than another pass
    MAX_BITS = 10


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
