"""Loops that draw a random number for each item of a stream.

A draw is a hash of the seed and of every item so far, carried from batch to batch in `chain`.
So the draws do not depend on where batches split, and two samplers that share a seed become
independent as soon as their streams differ, which merging needs.
"""

from libc.stdint cimport int64_t, uint64_t

import numpy as np


cdef inline uint64_t scramble(uint64_t bits) noexcept nogil:
    # SplitMix64's output function.
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline double draw(uint64_t* chain, uint64_t item) noexcept nogil:
    chain[0] = chain[0] * 0xD1342543DE82EF95ULL + (item ^ (item >> 32)) * 2 + 1
    return <int64_t>(scramble(chain[0]) >> 11) * (1.0 / 9007199254740992.0)


def start_chain(uint64_t seed):
    return scramble(seed + 0x9E3779B97F4A7C15ULL)


def hash_rows(const uint64_t[:, :] words):
    if words.shape[1] != 2:
        raise ValueError("a key is two words")
    hashes = np.empty(words.shape[0], np.uint64)
    cdef uint64_t[::1] out = hashes
    cdef Py_ssize_t row
    with nogil:
        for row in range(words.shape[0]):
            out[row] = scramble(scramble(words[row, 0]) ^ words[row, 1])
    return hashes


def uniforms(uint64_t chain, Py_ssize_t count):
    drawn = np.empty(count)
    cdef double[::1] out = drawn
    cdef Py_ssize_t index
    with nogil:
        for index in range(count):
            out[index] = draw(&chain, 0)
    return drawn, chain


def low_priorities(uint64_t chain, const uint64_t[::1] items, double limit):
    indices, priorities = np.empty(items.shape[0], np.int64), np.empty(items.shape[0])
    cdef int64_t[::1] index_out = indices
    cdef double[::1] priority_out = priorities
    cdef Py_ssize_t index, kept = 0
    cdef double priority
    with nogil:
        for index in range(items.shape[0]):
            priority = draw(&chain, items[index])
            if priority < limit:
                index_out[kept] = index
                priority_out[kept] = priority
                kept += 1
    return indices[:kept], priorities[:kept], chain


def replacements(uint64_t chain, const uint64_t[::1] items, int64_t seen, int64_t size):
    indices, slots = np.empty(items.shape[0], np.int64), np.empty(items.shape[0], np.int64)
    cdef int64_t[::1] index_out = indices, slot_out = slots
    cdef Py_ssize_t index, kept = 0
    cdef int64_t slot
    with nogil:
        for index in range(items.shape[0]):
            slot = <int64_t>(draw(&chain, items[index]) * (seen + index + 1))
            if slot < size or seen + index < size:
                index_out[kept] = index
                slot_out[kept] = seen + index if seen + index < size else slot
                kept += 1
    return indices[:kept], slots[:kept], chain


cdef inline Py_ssize_t find(
    uint64_t key, const uint64_t* keys, const int64_t* tallies, uint64_t mask
) noexcept nogil:
    cdef uint64_t at = scramble(key) & mask
    while tallies[at] >= 0 and keys[at] != key:
        at = (at + 1) & mask
    return at


def count_from(const uint64_t[::1] items, const uint64_t[::1] watched, const int64_t[::1] starts):
    if starts.shape[0] != watched.shape[0]:
        raise ValueError("each watched key needs a start")
    # The table stays under a quarter full, so most keys that are not watched miss at once.
    cdef uint64_t mask = (4 << int(watched.shape[0]).bit_length()) - 1
    cdef uint64_t[::1] keys = np.empty(mask + 1, np.uint64)
    cdef int64_t[::1] tallies = np.full(mask + 1, -1, np.int64)
    cdef const int64_t[::1] latest_first = np.argsort(np.negative(starts), kind="stable")
    counts = np.empty(watched.shape[0], np.int64)
    cdef int64_t[::1] out = counts
    cdef Py_ssize_t unread = items.shape[0], index, which, at
    with nogil:
        for index in range(watched.shape[0]):
            at = find(watched[index], &keys[0], &tallies[0], mask)
            keys[at] = watched[index]
            tallies[at] = 0
        for index in range(watched.shape[0]):
            which = latest_first[index]
            while unread > max(starts[which], 0):
                unread -= 1
                at = find(items[unread], &keys[0], &tallies[0], mask)
                tallies[at] += tallies[at] >= 0
            out[which] = tallies[find(watched[which], &keys[0], &tallies[0], mask)]
    return counts
