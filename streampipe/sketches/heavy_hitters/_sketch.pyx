"""The counters of weighted Misra-Gries.

Instead of lowering every counter, a purge raises `floor`, the most that a key with no counter can
weigh. A counter keeps the weight seen since it was made, and the floor at that moment, so the
key's true weight is between `seen` and `seen + unseen`.

A sketch has no index of its own. It borrows one, which is built again for each sketch in turn.
"""

import os

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from streampipe.batch._buffer cimport resized
from streampipe.sketches.heavy_hitters._labels cimport Label, release, shared
from streampipe.sketches.heavy_hitters._quickselect cimport kth_smallest
from streampipe.sketches.keys._hashing cimport slot_hash

# The secret decides only where a key is indexed, never a result.
cdef uint64_t[2] SECRET
SECRET[0], SECRET[1] = memoryview(os.urandom(16)).cast("Q")

cdef enum:
    # A sparse index makes the first probe nearly always the last, which the branch predictor likes.
    SLOTS_A_COUNTER = 8


cdef int resize(Sketch* sketch, Py_ssize_t room) except -1 nogil:
    cdef Py_ssize_t labelled = min(sketch.room, room) if sketch.labels else 0
    sketch.counters = <Counter*>resized(sketch.counters, room * sizeof(Counter))
    sketch.room = min(sketch.room, room)  # in case the labels get no memory
    if has_labels(sketch.key_kind):
        sketch.labels = <Label**>resized(sketch.labels, room * sizeof(Label*))
        memset(sketch.labels + labelled, 0, (room - labelled) * sizeof(Label*))
    sketch.room = room
    return 0


cdef void clear(Sketch* sketch) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(sketch.size if sketch.labels else 0):
        release(sketch.labels[i])
    free(sketch.labels)
    free(sketch.counters)


cdef void reindex(Index* index, const Sketch* sketch) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint32_t* slots = index.slots
    cdef uint64_t slot, mask = index.mask
    memset(slots, 0, (mask + 1) * sizeof(uint32_t))
    for i in range(sketch.size):
        slot = slot_hash(sketch.counters[i].key[0], sketch.counters[i].key[1], SECRET)
        while slots[slot & mask]:
            slot += 1
        slots[slot & mask] = i + 1
    index.of = sketch


cdef int reserve_slots(Index* index, Py_ssize_t count) except -1 nogil:
    if count > index.room:
        index.slots = <uint32_t*>resized(index.slots, count * sizeof(uint32_t))
        index.room = count
    return 0


cdef int index_for(Index* index, const Sketch* sketch, Py_ssize_t counters) except -1 nogil:
    """Have `index` find the sketch's counters, and leave it room for this many in all."""
    cdef uint64_t count = 16
    while count < <uint64_t>counters * SLOTS_A_COUNTER:
        count *= 2
    if index.of != sketch or index.mask < count - 1:
        reserve_slots(index, count)
        index.mask = count - 1
        reindex(index, sketch)
    return 0


cdef Py_ssize_t position_of(const Index* index, const uint64_t* key) noexcept nogil:
    """Or -1 if the key has no counter."""
    return find(index, key)


cdef inline Py_ssize_t find(const Index* index, const uint64_t* key) noexcept nogil:
    cdef uint64_t slot = slot_hash(key[0], key[1], SECRET) & index.mask
    cdef const uint64_t* held
    while index.slots[slot]:
        held = index.of.counters[index.slots[slot] - 1].key
        if ((held[0] ^ key[0]) | (held[1] ^ key[1])) == 0:
            break
        slot = (slot + 1) & index.mask
    return <Py_ssize_t>index.slots[slot] - 1


cdef void purge(Sketch* sketch, Py_ssize_t at_least, double* uppers) noexcept nogil:
    """Free the `at_least` lightest counters, and any that tie with them. `uppers` is scratch."""
    cdef Counter* counters = sketch.counters
    cdef Label** labels = sketch.labels
    cdef Py_ssize_t i, kept = 0, size = sketch.size
    cdef bint stays
    for i in range(size):
        uppers[i] = counters[i].seen + counters[i].unseen
    cdef double floor = max(sketch.floor, kth_smallest(uppers, size, at_least - 1))
    for i in range(size):
        stays = counters[i].seen + counters[i].unseen > floor
        counters[kept] = counters[i]
        if labels:
            labels[i], labels[kept] = labels[kept], labels[i]
        kept += stays
    for i in range(kept, size if labels else kept):
        release(labels[i])
        labels[i] = NULL
    sketch.floor, sketch.size = floor, kept


cdef int add(
    Sketch* sketch, Index* index, Py_ssize_t capacity, const uint64_t* keys,
    const double* weights, Py_ssize_t n,
) except -1 nogil:
    """Whether a key is new cannot be predicted, so both cases take the same steps."""
    cdef Py_ssize_t i, most = min(sketch.size + n, capacity + 1)
    if most > sketch.room:
        resize(sketch, min(max(most, 2 * sketch.size * (index.of == sketch)), capacity + 1))
    index_for(index, sketch, min(most, capacity))
    cdef Counter* counters = sketch.counters
    cdef Counter* counter
    cdef uint32_t* slots = index.slots
    cdef uint64_t slot, first, second, position, is_new, mask = index.mask, size = sketch.size
    cdef double weight = 1, total = sketch.total, floor = sketch.floor
    cdef uint64_t[2] secret = [SECRET[0], SECRET[1]]
    for i in range(n):
        if weights != NULL:
            weight = weights[i]
            if weight == 0:
                continue
        total += weight
        first, second = keys[2 * i], keys[2 * i + 1]
        counter = &counters[size]  # made ready in case the key is new
        counter.key[0], counter.key[1], counter.seen, counter.unseen = first, second, 0, floor
        slot = slot_hash(first, second, secret)
        while True:
            is_new = slots[slot & mask] == 0
            position = slots[slot & mask] + (-is_new & (size + 1))
            counter = &counters[position - 1]
            if ((counter.key[0] ^ first) | (counter.key[1] ^ second)) == 0:
                break
            slot += 1
        slots[slot & mask] = position
        counter.seen += weight
        size += is_new
        if size > <uint64_t>capacity:
            sketch.size = size
            purge(sketch, size // 2, <double*>slots)
            reindex(index, sketch)
            size, floor = sketch.size, sketch.floor
    sketch.size, sketch.total = size, total
    sketch.count += n
    return 0


cdef inline void append(Sketch* sketch, const Sketch* theirs, Py_ssize_t i) noexcept nogil:
    sketch.counters[sketch.size] = theirs.counters[i]
    sketch.counters[sketch.size].unseen += sketch.floor
    if theirs.labels:
        sketch.labels[sketch.size] = shared(theirs.labels[i])
    sketch.size += 1


cdef int join_counters(Sketch* sketch, Index* index, const Sketch* theirs) except -1 nogil:
    """A key may weigh up to the floor in a sketch where it has no counter."""
    cdef Py_ssize_t i, position
    cdef Counter* counter
    index.of = NULL
    reserve_slots(index, (2 * SLOTS_A_COUNTER + 1) * theirs.size + 16)
    index_for(index, theirs, theirs.size)
    cdef uint8_t* joined = <uint8_t*>(index.slots + index.mask + 1)
    memset(joined, 0, theirs.size)
    for i in range(sketch.size):
        counter = &sketch.counters[i]
        position = find(index, counter.key)
        if position < 0:
            counter.unseen += theirs.floor
            continue
        counter.seen += theirs.counters[position].seen
        counter.unseen += theirs.counters[position].unseen
        joined[position] = True
        if theirs.labels and not sketch.labels[i]:
            sketch.labels[i] = shared(theirs.labels[position])
    for i in range(theirs.size):
        if not joined[i]:
            append(sketch, theirs, i)
    return 0


cdef int absorb(
    Sketch* sketch, Index* index, Py_ssize_t capacity, const Sketch* theirs
) except -1 nogil:
    """Merge in another sketch, whose keys must suit its own."""
    cdef Py_ssize_t i
    if sketch.size + theirs.size > sketch.room:
        resize(sketch, sketch.size + theirs.size)
    if sketch.size:
        join_counters(sketch, index, theirs)
    elif theirs.labels or sketch.floor:
        for i in range(theirs.size):
            append(sketch, theirs, i)
    elif theirs.size:
        memcpy(sketch.counters, theirs.counters, theirs.size * sizeof(Counter))
        sketch.size = theirs.size
    index.of = NULL
    sketch.floor += theirs.floor
    sketch.total += theirs.total
    sketch.count = min(sketch.count + theirs.count, (1LL << 62) - 1)
    sketch.fractional |= theirs.fractional
    if sketch.size > capacity:
        reserve_slots(index, 2 * sketch.size)
        purge(sketch, sketch.size - capacity, <double*>index.slots)
    return 0
