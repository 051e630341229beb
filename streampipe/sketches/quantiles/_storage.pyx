"""A sketch's whole state as bytes, so that a restored one continues exactly as the original.

Little-endian: HEADER, the targets as doubles, the packed summary, and the waiting 64-bit words.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from streampipe.sketches.quantiles._packing cimport is_sound, unpack
from streampipe.sketches.quantiles._shared cimport Workspace, borrow
from streampipe.sketches.quantiles._state cimport State
from streampipe.sketches.quantiles._summary cimport key_of, make_room

import struct

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.quantiles.arguments import MAX_WEIGHT

# max_bytes, targets, flags, records, NaNs, entries, packed bytes, waiting words
HEADER = struct.Struct("<IHBQQIII")

cdef enum:
    FLOATS = 1
    ROUNDED = 2
    WEIGHTED = 4


def dump(State state not None):
    cdef Py_ssize_t i, words = state.waiting << state.weighted
    targets = state.targets
    flags = state.floats * FLOATS | state.rounded * ROUNDED | state.weighted * WEIGHTED
    return b"".join([
        HEADER.pack(
            state.max_bytes, len(targets), flags, state.records, state.nans, state.entry_count,
            state.packed_bytes, words,
        ),
        struct.pack(f"<{len(targets)}d", *targets),
        (<char*>state.block)[:state.packed_bytes] if state.packed_bytes else b"",
        struct.pack(f"<{words}q", *[state.waiting_words()[i] for i in range(words)]),
    ])


cdef int require(bint holds, str problem) except -1:
    if not holds:
        raise InputError(f"the stored Quantiles sketch is damaged: {problem}")
    return 0


def load(cls, bytes payload not None):
    """A new `cls` from what `dump` wrote. Nothing in `payload` is trusted."""
    require(len(payload) >= HEADER.size, "its header is cut short")
    max_bytes, target_count, flags, records, nans, entries, packed_bytes, words = (
        HEADER.unpack_from(payload)
    )
    cdef Py_ssize_t packed_at = HEADER.size + 8 * target_count
    require(len(payload) == packed_at + packed_bytes + 8 * words, "its parts do not add up")
    try:
        sketch = cls(struct.unpack_from(f"<{target_count}d", payload, HEADER.size), max_bytes)
    except ConfigError as error:
        raise InputError(f"the stored Quantiles sketch is damaged: {error}") from None
    cdef State state = <State?>sketch
    require(flags < 8 and flags & (FLOATS | ROUNDED) != ROUNDED, "its flags are unknown")
    state.floats = flags & FLOATS != 0
    state.rounded = flags & ROUNDED != 0
    state.weighted = flags & WEIGHTED != 0
    require(
        2 * entries <= packed_bytes <= state.plan.goal.room
        and words <= state.waiting_limit(packed_bytes),
        "it holds more than its budget",
    )

    cdef const uint8_t* packed = <const uint8_t*>payload + packed_at
    cdef Workspace space = borrow()
    make_room(&space.summary, entries)
    space.summary.size, space.summary.floats = entries, state.floats
    require(unpack(packed, packed_bytes, &space.summary), "its entries cannot be read")
    require(is_sound(&space.summary), "its ranks contradict each other")
    summarised = space.summary.total
    space.release()

    waiting = struct.unpack_from(f"<{words}q", payload, packed_at + packed_bytes)
    keys = waiting[::2] if state.weighted else waiting
    weights = waiting[1::2] if state.weighted else [1] * words
    require(
        len(keys) == len(weights)
        and min(weights, default=1) >= 1
        and not (state.floats and max(map(abs, keys), default=0) > key_of(INFINITY)),
        "a waiting value or weight is impossible",
    )
    total = summarised + sum(weights)
    require(
        entries <= records - len(keys) <= summarised
        and total <= MAX_WEIGHT
        and nans < 2**52,  # more than any stream has, and few enough for merges to add up
        "its counts are impossible",
    )

    state.resize(packed_bytes, words)
    memcpy(state.block, packed, packed_bytes)
    state.packed_bytes, state.entry_count, state.waiting = packed_bytes, entries, len(keys)
    state.total, state.records, state.nans = total, records, nans
    cdef Py_ssize_t i
    for i in range(words):
        state.waiting_words()[i] = <int64_t>waiting[i]
    return sketch
