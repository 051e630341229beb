"""Loops in which each step depends on the one before."""

from libc.stdint cimport int64_t

import numpy as np

ctypedef fused number:
    int64_t
    double


def swap_at_random(Py_ssize_t t, const double[::1] draws):
    held, released = np.arange(t, dtype=np.int64), np.empty(draws.shape[0], np.int64)
    cdef int64_t[::1] slots = held, out = released
    cdef Py_ssize_t step, slot
    with nogil:
        for step in range(draws.shape[0]):
            slot = <Py_ssize_t>(draws[step] * (t + 1))
            if 0 <= slot < t:
                out[step] = slots[slot]
                slots[slot] = t + step
            else:
                out[step] = t + step
    return released, held


cdef inline void sink(
    int64_t* heap, Py_ssize_t size, Py_ssize_t at, const double* scores
) noexcept nogil:
    cdef int64_t moving = heap[at]
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and scores[heap[child + 1]] > scores[heap[child]]
        if scores[heap[child]] <= scores[moving]:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = moving


def hold_lowest(Py_ssize_t t, const double[::1] scores):
    held, released = np.arange(t, dtype=np.int64), np.empty(scores.shape[0] - t, np.int64)
    cdef int64_t[::1] heap = held, out = released
    cdef Py_ssize_t index
    with nogil:
        for index in range(t // 2 - 1, -1, -1):
            sink(&heap[0], t, index, &scores[0])
        for index in range(t, scores.shape[0]):
            if t and scores[index] < scores[heap[0]]:
                out[index - t] = heap[0]
                heap[0] = index
                sink(&heap[0], t, 0, &scores[0])
            else:
                out[index - t] = index
    return released, held


def split_by_coin(
    const number[::1] values, number low, number high, const double[::1] coins, int64_t[::1] cells
):
    if coins.shape[0] != values.shape[0] or cells.shape[0] != 5:
        raise ValueError("each value needs a coin, and two thresholds make five cells")
    found = np.empty(values.shape[0], np.float64 if number is double else np.int64)
    cdef number[::1] out = found
    cdef Py_ssize_t index, kept = 0, comparisons = 0
    cdef int cell
    cdef number value
    with nogil:
        for index in range(values.shape[0]):
            value = values[index]
            comparisons += 1
            if coins[index] < 0.5:
                cell = (value >= low) + (value > low)
                if cell == 2:
                    comparisons += 1
                    cell += (value >= high) + (value > high)
            else:
                cell = 2 + (value >= high) + (value > high)
                if cell == 2:
                    comparisons += 1
                    cell = (value >= low) + (value > low)
            cells[cell] += 1
            out[kept] = value
            kept += cell == 2
    return found[:kept], comparisons
