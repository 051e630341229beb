"""The counters of weighted Misra-Gries.

Instead of lowering every counter, a purge raises `floor`, the most that a key with no counter can
weigh. A counter keeps the weight seen since it was made, and the floor at that moment, so the
key's true weight is between `seen` and `seen + unseen`.
"""

import os

cimport cython
from libc.math cimport floor as round_down
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memset

from streampipe.sketches.keys._hashing cimport slot_hash
from streampipe.sketches.heavy_hitters._quickselect cimport kth_smallest

# The secret decides only where a key is indexed, never a result.
cdef uint64_t[2] SECRET
SECRET[0], SECRET[1] = memoryview(os.urandom(16)).cast("Q")
# A sparse index makes the first probe nearly always the last, which the branch predictor likes.
cdef Py_ssize_t SLOTS_A_COUNTER = 8
cdef Py_ssize_t SLOTS_A_COUNTER_WHILE_SMALL = 4


@cython.no_gc
cdef class Counters:
    def __init__(self, Py_ssize_t capacity):
        self.capacity = capacity

    def _blank(self):
        """An empty sketch like this one, made without the cost of checking its options again."""
        cdef Counters blank = Counters.__new__(type(self))
        blank.capacity = self.capacity
        return blank

    def __dealloc__(self):
        free(self.counters)
        free(self.index)

    cdef int reserve(self, Py_ssize_t wanted) except -1 nogil:
        if wanted <= self.allocated:
            return 0
        wanted = max(wanted, min(2 * self.allocated, self.capacity + 1))
        cdef Py_ssize_t slots = 16
        cdef bint small = wanted <= self.capacity
        while slots < (wanted - 1) * (SLOTS_A_COUNTER_WHILE_SMALL if small else SLOTS_A_COUNTER):
            slots *= 2
        cdef void* counters = realloc(self.counters, wanted * sizeof(Counter))
        if counters != NULL:
            self.counters = <Counter*>counters
        cdef void* index = malloc(slots * sizeof(uint32_t))
        if counters == NULL or index == NULL:
            free(index)
            with gil:
                raise MemoryError
        free(self.index)
        self.index, self.mask, self.allocated = <uint32_t*>index, slots - 1, wanted
        self.reindex()
        return 0

    cdef void reindex(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef uint32_t* index = self.index
        cdef uint64_t slot, mask = self.mask
        memset(index, 0, (mask + 1) * sizeof(uint32_t))
        for i in range(self._size):
            slot = slot_hash(self.counters[i].key[0], self.counters[i].key[1], SECRET)
            while index[slot & mask]:
                slot += 1
            index[slot & mask] = i + 1

    cdef uint32_t* find(self, const uint64_t* key) noexcept nogil:
        """The key's slot in the index, or the empty slot where it belongs."""
        cdef uint64_t slot = slot_hash(key[0], key[1], SECRET) & self.mask
        cdef const uint64_t* held
        while self.index[slot]:
            held = self.counters[self.index[slot] - 1].key
            if ((held[0] ^ key[0]) | (held[1] ^ key[1])) == 0:
                break
            slot = (slot + 1) & self.mask
        return &self.index[slot]

    cdef void purge(self, Py_ssize_t at_least) noexcept nogil:
        """Free the `at_least` lightest counters, and any that tie with them."""
        cdef double* uppers = <double*>self.index  # it has the room, and is rebuilt below
        cdef Counter* counters = self.counters
        cdef Py_ssize_t i, kept = 0, size = self._size
        cdef bint stays
        for i in range(size):
            uppers[i] = counters[i].seen + counters[i].unseen
        cdef double floor = max(self._floor, kth_smallest(uppers, size, at_least - 1))
        for i in range(size):
            stays = counters[i].seen + counters[i].unseen > floor
            counters[kept] = counters[i]
            kept += stays
        self._floor, self._size = floor, kept
        self.reindex()

    cdef int add(self, const uint64_t* keys, const double* weights, Py_ssize_t n) except -1 nogil:
        """Whether a key is new cannot be predicted, so both cases take the same steps."""
        self.reserve(min(self._size + n, self.capacity) + 1)
        cdef Counter* counters = self.counters
        cdef Counter* counter
        cdef uint32_t* index = self.index
        cdef uint64_t slot, first, second, position, is_new, mask = self.mask
        cdef uint64_t size = self._size, capacity = self.capacity
        cdef double weight = 1, total = self.total, floor = self._floor
        cdef uint64_t[2] secret = [SECRET[0], SECRET[1]]
        cdef Py_ssize_t i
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
                is_new = index[slot & mask] == 0
                position = index[slot & mask] + (-is_new & (size + 1))
                counter = &counters[position - 1]
                if ((counter.key[0] ^ first) | (counter.key[1] ^ second)) == 0:
                    break
                slot += 1
            index[slot & mask] = position
            counter.seen += weight
            size += is_new
            if size > capacity:
                self._size = size
                self.purge(size // 2)
                size, floor = self._size, self._floor
        self._size, self.total = size, total
        self.count += n
        return 0

    cdef learn_texts(self, const uint64_t* keys, list texts, Py_ssize_t start, Py_ssize_t end):
        cdef Py_ssize_t row
        if self._texts is None:
            self._texts = {}
        for row in range(start, end):
            if self.find(&keys[2 * row])[0]:
                self._texts[keys[2 * row]] = texts[row]
        self.forget_texts()

    cdef forget_texts(self):
        if len(self._texts) > 2 * self.capacity:
            self._texts = {
                self.counters[i].key[0]: self._texts[self.counters[i].key[0]]
                for i in range(self._size)
            }

    cdef expect(self, int key_kind):
        if key_kind != NO_KEYS and self._key_kind not in (NO_KEYS, key_kind):
            raise TypeError("keys of two kinds")
        self._key_kind = self._key_kind or key_kind

    def _absorb(self, Counters other not None):
        """Merge in `other`, which must not be this object."""
        cdef Py_ssize_t i
        cdef uint32_t* slot
        cdef Counter* theirs
        self.expect(other._key_kind)
        self.reserve(max(self._size + other._size, 1))
        cdef Py_ssize_t ours = self._size
        # Every key of ours may weigh up to their floor there, unless they have a counter for it.
        for i in range(ours):
            if other._size == 0 or not other.find(self.counters[i].key)[0]:
                self.counters[i].unseen += other._floor
        for i in range(other._size):
            theirs = &other.counters[i]
            slot = self.find(theirs.key)
            if slot[0]:
                self.counters[slot[0] - 1].seen += theirs.seen
                self.counters[slot[0] - 1].unseen += theirs.unseen
            else:
                self.counters[self._size] = theirs[0]
                self.counters[self._size].unseen += self._floor
                self._size += 1
                slot[0] = self._size
        self._floor += other._floor
        self.total += other.total
        self.count += other.count
        self.skipped += other.skipped
        self._fractional |= other._fractional
        if self._size > self.capacity:
            self.purge(self._size - self.capacity)
        if other._texts:
            self._texts = {**(self._texts or {}), **other._texts}
            self.forget_texts()

    def _dump(self):
        return (<char*>self.counters)[:self._size * sizeof(Counter)] if self._size else b""

    def _load(self, bytes dumped not None):
        cdef Py_ssize_t size = len(dumped) // sizeof(Counter)
        self.reserve(max(size, 1))
        memcpy(self.counters, <char*>dumped, size * sizeof(Counter))
        self._size = size
        self.reindex()


def add_runs(
    list sketches,
    const int64_t[::1] ids,
    const int64_t[::1] starts,
    const uint64_t[:, ::1] keys,
    const double[::1] weights,
    int key_kind,
    list texts,
    bint maybe_fractional,
):
    """Give rows starts[r] to starts[r + 1] to sketches[ids[r]]."""
    cdef Counters sketch
    cdef Py_ssize_t run, start, end, row
    cdef const double* run_weights = NULL
    for run in range(ids.shape[0]):
        sketch = <Counters?>sketches[ids[run]]
        start, end = starts[run], starts[run + 1]
        sketch.expect(key_kind)
        if weights is not None:
            run_weights = &weights[start]
            for row in range(start, end if maybe_fractional else start):
                sketch._fractional |= round_down(weights[row]) != weights[row]
        if end - start < 1000:  # too short to repay giving up the GIL
            sketch.add(&keys[start, 0], run_weights, end - start)
        else:
            with nogil:
                sketch.add(&keys[start, 0], run_weights, end - start)
        if texts is not None:
            sketch.learn_texts(&keys[0, 0], texts, start, end)
