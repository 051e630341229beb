"""Longest-prefix matching: nested networks become sorted ranges, which an index narrows.

An address is two words, the high one first. IPv4 has ranges of its own, in the top 32 bits.
"""

import numpy as np

from libc.stdint cimport UINT64_MAX, int32_t, uint8_t, uint32_t, uint64_t

from streampipe.batch._prefetch cimport prefetch

cdef enum:
    INDEX_BITS = 20
    AHEAD = 16
    DEEPEST = 129


cdef struct Range:
    uint64_t high, low  # where it starts
    int32_t row


cdef class Ranges:
    cdef Range* ranges
    cdef Py_ssize_t count
    cdef uint32_t[::1] index
    cdef uint8_t[::1] memory

    def __init__(
        self,
        const uint64_t[::1] high,
        const uint64_t[::1] low,
        const uint8_t[::1] lengths,
        const int32_t[::1] rows,
    ):
        """The networks are sorted by address and then by length, and have no host bits."""
        cdef Range[DEEPEST] enclosing  # each one's last address
        cdef Py_ssize_t i, depth = 0, at = 0, networks = high.shape[0]
        if not networks == low.shape[0] == lengths.shape[0] == rows.shape[0] or networks >> 30:
            raise ValueError("the columns differ in length")
        self.memory = np.empty((2 * networks + 1) * sizeof(Range), np.uint8)
        self.ranges = <Range*>&self.memory[0]
        self.begin(0, 0, -1)
        for i in range(networks + 1):
            while depth and (i == networks or is_after(high[i], low[i], &enclosing[depth - 1])):
                depth -= 1
                self.end(&enclosing[depth], enclosing[depth - 1].row if depth else -1)
            if i == networks:
                break
            if depth == DEEPEST:
                raise ValueError("the networks are not in order")
            self.begin(high[i], low[i], rows[i])
            enclosing[depth] = Range(
                high[i] | host_bits(lengths[i]), low[i] | host_bits(lengths[i] - 64), rows[i]
            )
            depth += 1
        self.index = np.empty((1 << INDEX_BITS) + 1, np.uint32)
        for i in range(1 << INDEX_BITS):
            while at + 1 < self.count and not is_before(
                <uint64_t>i << (64 - INDEX_BITS), 0, &self.ranges[at + 1]
            ):
                at += 1
            self.index[i] = at
        self.index[1 << INDEX_BITS] = self.count - 1

    cdef void begin(self, uint64_t high, uint64_t low, int32_t row) noexcept:
        cdef Range* last = &self.ranges[self.count - 1] if self.count else NULL
        self.count -= last != NULL and last.high == high and last.low == low
        self.ranges[self.count] = Range(high, low, row)
        self.count += 1

    cdef void end(self, const Range* last, int32_t outer_row) noexcept:
        if last.high != UINT64_MAX or last.low != UINT64_MAX:
            self.begin(last.high + (last.low == UINT64_MAX), last.low + 1, outer_row)

    def match(self, const uint8_t[:, ::1] addresses, bint ipv4):
        """The row of each address's longest network, or -1."""
        cdef Py_ssize_t i, count = addresses.shape[0]
        cdef int32_t[::1] found = np.empty(count, np.int32)
        cdef uint32_t first, last, middle
        cdef uint64_t high, low
        if addresses.shape[1] != 16:
            raise ValueError("an address is 16 bytes")
        with nogil:
            for i in range(count):
                if i + 2 * AHEAD < count:
                    prefetch(&self.index[slot(&addresses[i + 2 * AHEAD, 0], ipv4)])
                    prefetch(&self.ranges[self.index[slot(&addresses[i + AHEAD, 0], ipv4)]])
                high = high_word(&addresses[i, 0], ipv4)
                low = 0 if ipv4 else word(&addresses[i, 8])
                first = self.index[high >> (64 - INDEX_BITS)]
                last = self.index[(high >> (64 - INDEX_BITS)) + 1]
                while first < last:
                    middle = (first + last + 1) // 2
                    if is_before(high, low, &self.ranges[middle]):
                        last = middle - 1
                    else:
                        first = middle
                found[i] = self.ranges[first].row
        return np.asarray(found)


cdef inline bint is_before(uint64_t high, uint64_t low, const Range* other) noexcept nogil:
    return high < other.high or (high == other.high and low < other.low)


cdef inline bint is_after(uint64_t high, uint64_t low, const Range* other) noexcept nogil:
    return high > other.high or (high == other.high and low > other.low)


cdef inline uint64_t host_bits(int length) noexcept nogil:
    return UINT64_MAX if length <= 0 else 0 if length >= 64 else UINT64_MAX >> length


cdef inline uint64_t word(const uint8_t* at) noexcept nogil:
    cdef uint64_t value = 0
    cdef int i
    for i in range(8):
        value = value << 8 | at[i]
    return value


cdef inline uint64_t high_word(const uint8_t* address, bint ipv4) noexcept nogil:
    return word(address + 8) << 32 if ipv4 else word(address)


cdef inline uint64_t slot(const uint8_t* address, bint ipv4) noexcept nogil:
    return high_word(address, ipv4) >> (64 - INDEX_BITS)
