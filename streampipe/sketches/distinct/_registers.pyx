"""For each group, a list of 64-bit hashes that turns into HyperLogLog registers as it grows.

The groups share one index, which is built for whichever is being changed. So a group takes only
the room of its hashes, and the index stays in the cache.
"""

import os

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from streampipe.batch._buffer cimport resized
from streampipe.sketches.keys._hashing cimport scramble
from streampipe.sketches.keys._runs cimport LONG_CALL, check_mapping, check_runs


cdef extern from *:
    int __builtin_clzll(unsigned long long) noexcept nogil

# Decides only where a hash is indexed, so that crafted traffic cannot aim at one slot.
cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little") | 1

cdef enum:
    BLOCK = 256


cdef inline void hash_keys(
    const uint64_t* keys, Py_ssize_t count, uint64_t salt, uint64_t* hashes
) noexcept nogil:
    """Stored sketches hold these hashes, so they must never change. None is 0."""
    cdef Py_ssize_t i
    cdef uint64_t first = keys[0], scrambled = scramble(first ^ salt)
    for i in range(count):
        if keys[2 * i] != first:  # all integers have one first word, and so do IPv4 addresses
            first = keys[2 * i]
            scrambled = scramble(first ^ salt)
        hashes[i] = scramble(scrambled + keys[2 * i + 1]) | 1


cdef inline void observe(
    uint8_t* registers, int precision, const uint64_t* hashes, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t place
    cdef unsigned rank, held
    for i in range(count):
        place = hashes[i] >> (64 - precision)
        rank = __builtin_clzll(hashes[i] << precision | 1 << (precision - 1)) + 1
        held = registers[place]
        registers[place] = max(rank, held)


cdef inline bint is_new(uint64_t* slots, uint64_t mask, uint64_t hashed) noexcept nogil:
    """And from now on it is not."""
    cdef uint64_t slot = (hashed * SECRET >> 32) & mask, held
    # Neither empty nor this hash, as one test: which of the two it is cannot be predicted.
    while min(slots[slot], slots[slot] ^ hashed):
        slot = (slot + 1) & mask
    held, slots[slot] = slots[slot], hashed
    return held == 0


@cython.final
cdef class Registers:
    def __cinit__(self, int precision, uint64_t seed):
        self.precision, self.seed = precision, seed
        self.exact_limit = (1 << precision) // 8  # as many hashes as take the registers' room

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.groups):
            free(self.sketches[i].hashes)
            free(self.sketches[i].registers)
        free(self.sketches)
        free(self.slots)

    def grow(self, Py_ssize_t groups):
        cdef Py_ssize_t room = max(groups, self.room + self.room // 2)
        if groups > self.room:
            self.sketches = <Sketch*>resized(self.sketches, room * sizeof(Sketch))
            self.room, self.indexed = room, NULL
        if groups > self.groups:
            memset(self.sketches + self.groups, 0, (groups - self.groups) * sizeof(Sketch))
            self.groups = groups

    def add(self, const int64_t[::1] ids, const int64_t[::1] starts, const uint64_t[:, ::1] keys):
        """Give rows `starts[r]` to `starts[r + 1]` to the group `ids[r]`."""
        check_runs(ids, starts, self.groups, keys.shape[0])
        if keys.shape[0] < LONG_CALL:
            self.add_runs(ids, starts, &keys[0, 0])
        else:
            with nogil:
                self.add_runs(ids, starts, &keys[0, 0])

    def merge(self, Registers other not None, const int64_t[::1] mapping):
        """Add `other`'s group i to the group `mapping[i]`."""
        cdef Py_ssize_t i
        if other is self or (other.precision, other.seed) != (self.precision, self.seed):
            raise ValueError("sketches of different precisions or seeds cannot be merged")
        check_mapping(mapping, other.groups, self.groups)
        if other.groups == 1:
            self.absorb(&self.sketches[mapping[0]], other.sketches)
            return
        with nogil:
            for i in range(other.groups):
                self.absorb(&self.sketches[mapping[i]], &other.sketches[i])

    cdef int make_room(self, Sketch* sketch, Py_ssize_t more) except -1 nogil:
        """Index an exact sketch, with room for this many more or for one past its limit."""
        cdef Py_ssize_t i, room = min(sketch.size + more, self.exact_limit + 1), count = 16
        if room > sketch.room:
            room = min(max(room, 2 * sketch.size * (sketch == self.indexed)), self.exact_limit + 1)
            sketch.hashes = <uint64_t*>resized(sketch.hashes, 8 * room)
            sketch.room = room
        while count < min(4 * room, 2 * self.exact_limit):
            count *= 2
        if sketch == self.indexed and count <= self.slot_count:
            return 0
        if count > self.slot_room:
            self.slots = <uint64_t*>resized(self.slots, 8 * count)
            self.slot_room = count
        self.indexed, self.slot_count = sketch, count
        memset(self.slots, 0, 8 * count)
        for i in range(sketch.size):
            is_new(self.slots, count - 1, sketch.hashes[i])
        return 0

    cdef int outgrow(self, Sketch* sketch) except -1 nogil:
        sketch.registers = <uint8_t*>resized(NULL, 1 << self.precision)
        memset(sketch.registers, 0, 1 << self.precision)
        observe(sketch.registers, self.precision, sketch.hashes, sketch.size)
        free(sketch.hashes)
        sketch.hashes, sketch.size, sketch.room = NULL, 0, 0
        if self.groups == 1:
            free(self.slots)
            self.slots, self.slot_room, self.indexed = NULL, 0, NULL
        return 0

    cdef int trim(self, Sketch* sketch) except -1 nogil:
        if self.groups > 1 and sketch.room > 2 * sketch.size + 8:
            sketch.hashes = <uint64_t*>resized(sketch.hashes, 8 * sketch.size)
            sketch.room = sketch.size
        return 0

    cdef int add_hashes(self, Sketch* sketch, const uint64_t* hashes, Py_ssize_t n) except -1 nogil:
        """Call `make_room` first."""
        cdef Py_ssize_t i = 0, size = sketch.size, limit = self.exact_limit
        cdef uint64_t* held = sketch.hashes
        cdef uint64_t* slots = self.slots
        cdef uint64_t mask = self.slot_count - 1
        if not sketch.registers:
            while i < n and size <= limit:
                held[size] = hashes[i]
                size += is_new(slots, mask, hashes[i])
                i += 1
            sketch.size = size
            if size <= limit:
                return 0
            self.outgrow(sketch)
        observe(sketch.registers, self.precision, hashes + i, n - i)
        return 0

    cdef int add_runs(
        self, const int64_t[::1] ids, const int64_t[::1] starts, const uint64_t* keys
    ) except -1 nogil:
        cdef uint64_t salt = scramble(self.seed + 0x9E3779B97F4A7C15ULL)
        cdef uint64_t[BLOCK] hashes  # made apart from the probing, whose branches would stall it
        cdef Py_ssize_t run, row, end, block
        cdef Sketch* sketch
        for run in range(ids.shape[0]):
            sketch, row, end = &self.sketches[ids[run]], starts[run], starts[run + 1]
            sketch.count += end - row
            if not sketch.registers:
                self.make_room(sketch, end - row)
            while row < end:
                block = min(end - row, BLOCK)
                hash_keys(keys + 2 * row, block, salt, hashes)
                self.add_hashes(sketch, hashes, block)
                row += block
            self.trim(sketch)
        return 0

    cdef int absorb(self, Sketch* sketch, const Sketch* theirs) except -1 nogil:
        cdef Py_ssize_t i, count = 1 << self.precision
        cdef uint8_t* ours
        cdef const uint8_t* registers = theirs.registers
        sketch.count = min(sketch.count + theirs.count, (1LL << 62) - 1)
        if registers:
            if not sketch.registers:
                self.outgrow(sketch)
            ours = sketch.registers
            for i in range(count):
                ours[i] = max(ours[i], registers[i])
        elif theirs.size and not (sketch.size or sketch.registers):
            sketch.hashes = <uint64_t*>resized(sketch.hashes, 8 * theirs.size)
            memcpy(sketch.hashes, theirs.hashes, 8 * theirs.size)
            sketch.size = sketch.room = theirs.size
            self.indexed = NULL
        elif theirs.size:
            if not sketch.registers:
                self.make_room(sketch, theirs.size)
            self.add_hashes(sketch, theirs.hashes, theirs.size)
        return 0
