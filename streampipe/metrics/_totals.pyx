"""Exact sums for many groups. An integer sum is `high * 2^32 + low`, so that it cannot overflow."""

from libc.stdint cimport int64_t, uint32_t

from streampipe.sketches.keys._runs cimport check_mapping, check_runs


def add_integers(
    int64_t[::1] high,
    int64_t[::1] low,
    const int64_t[::1] ids,
    const int64_t[::1] starts,
    values,
):
    """`values` are uint32, as the lengths of packets are, or int64."""
    cdef const uint32_t[::1] narrow = values if values.itemsize == 4 else None
    cdef const int64_t[::1] wide = values if narrow is None else None
    cdef Py_ssize_t run, row
    cdef int64_t upper, lower
    check_runs(ids, starts, min(high.shape[0], low.shape[0]), len(values))
    for run in range(ids.shape[0]):
        upper, lower = 0, low[ids[run]]
        if wide is None:
            for row in range(starts[run], starts[run + 1]):
                lower += narrow[row]
        else:
            for row in range(starts[run], starts[run + 1]):
                upper += wide[row] >> 32
                lower += <uint32_t>wide[row]
        high[ids[run]] += upper + (lower >> 32)
        low[ids[run]] = <uint32_t>lower


def add_floats(
    double[::1] sums, const int64_t[::1] ids, const int64_t[::1] starts, const double[::1] values
):
    """One at a time and in order, so that rounding does not depend on where batches split."""
    cdef Py_ssize_t run, row
    cdef double total
    check_runs(ids, starts, sums.shape[0], values.shape[0])
    for run in range(ids.shape[0]):
        total = sums[ids[run]]
        for row in range(starts[run], starts[run + 1]):
            total += values[row]
        sums[ids[run]] = total


def merge_integers(tuple ours not None, tuple theirs not None, const int64_t[::1] mapping):
    """Each has arrays of the counts, the high halves and the low halves."""
    cdef int64_t[::1] counts = ours[0], high = ours[1], low = ours[2]
    cdef const int64_t[::1] more = theirs[0], more_high = theirs[1], more_low = theirs[2]
    cdef Py_ssize_t i, group
    check_mapping(
        mapping,
        min(more.shape[0], more_high.shape[0], more_low.shape[0]),
        min(counts.shape[0], high.shape[0], low.shape[0]),
    )
    for i in range(mapping.shape[0]):
        group = mapping[i]
        counts[group] += more[i]
        low[group] += more_low[i]
        high[group] += more_high[i] + (low[group] >> 32)
        low[group] = <uint32_t>low[group]
