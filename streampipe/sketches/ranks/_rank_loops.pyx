"""Loops that compare a batch of numbers with a few thresholds."""

from libc.stdint cimport int64_t

import numpy as np

ctypedef fused number:
    int64_t
    double

cdef enum:
    LANES = 8  # searches in flight at once, to hide the latency of each one's loads


def between(const number[::1] values, low, high, Py_ssize_t limit):
    cdef bint no_low = low is None, no_high = high is None
    cdef number floor = 0 if no_low else low, ceiling = 0 if no_high else high, value
    cdef Py_ssize_t read = 0, kept = 0, size = values.shape[0]
    limit = max(0, min(limit, size))
    found = np.empty(limit, np.float64 if number is double else np.int64)
    cdef number[::1] out = found
    with nogil:
        while read < size and kept < limit:
            value = values[read]
            out[kept] = value
            kept += (no_low | (value > floor)) & (no_high | (value < ceiling))
            read += 1
    return found[:kept], read


def count_cells(const number[::1] values, const number[::1] thresholds, int64_t[::1] cells):
    cdef Py_ssize_t size = values.shape[0], width = thresholds.shape[0]
    cdef Py_ssize_t start = 0, lane, lanes, span, half
    cdef Py_ssize_t at[LANES]
    cdef number batch[LANES]
    cdef number nearest
    if cells.shape[0] != 2 * width + 1:
        raise ValueError("n thresholds make 2n + 1 cells")
    if width == 0:
        cells[0] += size
        return
    with nogil:
        while start < size:
            lanes = min(<Py_ssize_t>LANES, size - start)
            for lane in range(LANES):
                at[lane] = 0
                batch[lane] = values[start + (lane if lane < lanes else 0)]
            span = width
            while span > 1:
                half = span >> 1
                for lane in range(LANES):
                    at[lane] += half & -<Py_ssize_t>(thresholds[at[lane] + half] <= batch[lane])
                span -= half
            for lane in range(lanes):
                nearest = thresholds[at[lane]]
                cells[2 * at[lane] + (batch[lane] >= nearest) + (batch[lane] > nearest)] += 1
            start += lanes


def thin(const int64_t[::1] below, const int64_t[::1] through, int64_t gap):
    cdef Py_ssize_t size = min(below.shape[0], through.shape[0]), index, last = 0, kept = 0
    chosen = np.empty(size, np.int64)
    cdef int64_t[::1] out = chosen
    with nogil:
        for index in range(size):
            if index == 0 or index == size - 1 or below[index + 1] - through[last] > gap:
                out[kept] = last = index
                kept += 1
    return chosen[:kept]


def join(
    const number[::1] left,
    const int64_t[::1] left_below,
    const int64_t[::1] left_through,
    const number[::1] right,
    const int64_t[::1] right_below,
    const int64_t[::1] right_through,
):
    cdef Py_ssize_t lefts = left.shape[0], rights = right.shape[0], i = 0, j = 0, kept = 0
    if not (
        left_below.shape[0] == left_through.shape[0] == lefts + 1
        and right_below.shape[0] == right_through.shape[0] == rights + 1
    ):
        raise ValueError("each side needs one more rank than values")
    values = np.empty(lefts + rights, np.float64 if number is double else np.int64)
    below, through = np.empty(lefts + rights, np.int64), np.empty(lefts + rights, np.int64)
    cdef number[::1] value_out = values
    cdef int64_t[::1] below_out = below, through_out = through
    cdef number value
    with nogil:
        while i < lefts or j < rights:
            below_out[kept] = left_below[i] + right_below[j]
            if j == rights or (i < lefts and left[i] < right[j]):
                value = left[i]
                i += 1
            else:
                value = right[j]
                j += 1
            # Both sides may hold the value, and large integers may have rounded to one float.
            while i < lefts and left[i] == value:
                i += 1
            while j < rights and right[j] == value:
                j += 1
            value_out[kept] = value
            through_out[kept] = left_through[i] + right_through[j]
            kept += 1
    return values[:kept], below[:kept], through[:kept]
