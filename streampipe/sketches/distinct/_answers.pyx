"""Estimates of distinct counts with their bounds, as Python numbers or as JSON."""

from libc.math cimport ceil, floor, log, sqrt
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memset

from streampipe.batch._buffer cimport resized
from streampipe.batch._writing cimport INTEGER_ROOM, put, put_bounded
from streampipe.sketches.distinct._registers cimport Registers, Sketch
from streampipe.sketches.keys._runs cimport check_groups

import numpy as np

cdef enum:
    ESTIMATE_ROOM = 3 * INTEGER_ROOM + 32
    RANKS = 64
    LANES = 8  # most registers are alike, and additions to one tally would wait for each other

cdef struct Estimate:
    int64_t value
    int64_t lower
    int64_t upper


cdef double sigma(double x) noexcept nogil:
    """Ertl's correction for the share x of registers that are still empty."""
    cdef double y = 1, z = x, previous = -1
    while z != previous:
        x *= x
        previous = z
        z += x * y
        y += y
    return z


cdef double cardinality(const uint8_t* registers, int precision) noexcept nogil:
    """Ertl's estimator, which needs no table of biases."""
    cdef uint32_t[LANES][RANKS] tally
    cdef double m = 1 << precision, z = 0
    cdef Py_ssize_t i, lane, rank
    memset(tally, 0, sizeof(tally))
    for i in range((1 << precision) // LANES):
        for lane in range(LANES):
            tally[lane][registers[i * LANES + lane]] += 1
    for lane in range(1, LANES):
        for rank in range(RANKS):
            tally[0][rank] += tally[lane][rank]
    for rank in range(65 - precision, 0, -1):
        z = (z + tally[0][rank]) / 2
    return m * m / (2 * log(2) * (z + m * sigma(tally[0][0] / m)))


cdef Estimate estimate_of(Registers store, Py_ssize_t group, double deviations) noexcept nogil:
    cdef const Sketch* sketch = &store.sketches[group]
    if not sketch.registers:
        return Estimate(sketch.size, sketch.size, sketch.size)
    cdef double value = cardinality(sketch.registers, store.precision)
    cdef double spread = min(deviations * 1.04 / sqrt(1 << store.precision), 0.99)
    # It outgrew the list, and there cannot be more keys than records.
    cdef double least = store.exact_limit + 1, most = max(sketch.count, least)
    return Estimate(
        <int64_t>min(max(floor(value + 0.5), least), most),
        <int64_t>min(max(floor(value / (1 + spread)), least), most),
        <int64_t>min(max(ceil(value / (1 - spread)), least), most),
    )


def estimate(Registers store not None, double deviations):
    """For the first group, with bounds so many standard deviations out."""
    assert store.groups
    return estimate_of(store, 0, deviations)


def report_json(Registers store not None, const int64_t[::1] ids, double deviations):
    """The groups' estimates end to end, and where each ends."""
    check_groups(ids, store.groups)
    cdef int64_t[::1] ends = np.empty(ids.shape[0], np.int64)
    cdef char* text = <char*>resized(NULL, ids.shape[0] * ESTIMATE_ROOM)
    cdef char* out = text
    cdef Estimate found
    cdef Py_ssize_t i
    with nogil:
        for i in range(ids.shape[0]):
            found = estimate_of(store, ids[i], deviations)
            out = put_bounded(put(out, b"{", 1), found.value, found.lower, found.upper)
            out = put(out, b"}", 1)
            ends[i] = out - text
    try:
        return text[:out - text], ends.base
    finally:
        free(text)
