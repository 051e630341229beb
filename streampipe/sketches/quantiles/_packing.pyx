"""The compact form in which a summary is held between updates, and is stored.

One byte gives the number of low zero bits that all keys share. Each entry follows as LEB128
numbers: its key less the one before, without those bits; twice `equal`, plus one if more
follows; the weight dropped since the entry before; `high - low`; and, unless that is 0,
`guess - low`. A small exact integer takes 2 or 3 bytes, and an inexact float about 13.
"""

from libc.math cimport INFINITY
from libc.stdint cimport INT64_MIN

from streampipe.sketches.quantiles._summary cimport OLD, key_of
from streampipe.sketches.quantiles._varints cimport read, trailing_zeros, write

# A sentinel: the predecessor of the first entry.
cdef Entry ORIGIN = Entry(INT64_MIN, 0, 0, 0, 0, OLD)


cdef int common_shift(const Summary* summary) noexcept nogil:
    cdef uint64_t bits = <uint64_t>1 << 63
    cdef Py_ssize_t i
    for i in range(summary.size):
        bits |= <uint64_t>summary.entries[i].key
    return trailing_zeros(bits)


cdef Py_ssize_t packed_size(const Summary* summary, int shift) noexcept nogil:
    cdef Py_ssize_t i, size = 1
    cdef const Entry* previous = &ORIGIN
    for i in range(summary.size):
        size += entry_size(previous, &summary.entries[i], shift)
        previous = &summary.entries[i]
    return size


cdef uint8_t* pack(const Summary* summary, uint8_t* out) noexcept nogil:
    """Write the entries to `out` and return their end."""
    cdef int shift = common_shift(summary)
    cdef uint8_t* at = write(out, shift)
    cdef Entry previous = ORIGIN, entry
    cdef int64_t dropped, uncertainty
    cdef Py_ssize_t i
    for i in range(summary.size):
        entry = summary.entries[i]
        dropped = entry.low - previous.low - previous.equal
        uncertainty = entry.high - entry.low
        at = write(at, distance(previous.key, entry.key) >> shift)
        at = write(at, <uint64_t>entry.equal << 1 | ((dropped | uncertainty) != 0))
        if dropped or uncertainty:
            at = write(write(at, dropped), uncertainty)
        if uncertainty:
            at = write(at, entry.guess - entry.low)
        previous = entry
    return at


cdef bint unpack(Reader* source, Summary* summary) noexcept nogil:
    """Read `summary.size` entries and set its total. Says whether they were all there."""
    cdef Reader reader = source[0]  # a copy, which can stay in registers
    # Unsigned, so that damaged numbers wrap around and are left for `is_sound` to refuse.
    cdef uint64_t key = <uint64_t>ORIGIN.key, low = 0, flagged, uncertainty, offset
    cdef Py_ssize_t i
    summary.total = 0
    if summary.size == 0:
        return True
    cdef uint64_t shift = read(&reader)
    if shift > 63:
        return False
    for i in range(summary.size):
        key += read(&reader) << shift
        flagged = read(&reader)
        uncertainty = offset = 0
        if flagged & 1:
            low += read(&reader)
            uncertainty = read(&reader)
            if uncertainty:
                offset = read(&reader)
        summary.entries[i] = Entry(key, low, low + uncertainty, low + offset, flagged >> 1, OLD)
        low += flagged >> 1
    summary.total = low
    source.at = reader.at
    return not reader.failed


cdef bint is_sound(const Summary* summary) noexcept nogil:
    """Whether a summary from outside keeps every rule that the code relies on."""
    cdef Entry previous = ORIGIN, entry
    cdef Py_ssize_t i
    for i in range(summary.size):
        entry = summary.entries[i]
        if not (
            0 <= entry.low <= entry.guess <= entry.high <= summary.total
            and 1 <= entry.equal <= summary.total - entry.high
            and entry.low >= previous.low + previous.equal
            and entry.high >= previous.high + previous.equal
            and entry.guess >= previous.guess + previous.equal
            and (entry.key > previous.key if i else entry.high == 0)
            and (not summary.floats or key_of(-INFINITY) <= entry.key <= key_of(INFINITY))
        ):
            return False
        previous = entry
    return True
