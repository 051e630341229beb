"""A set of 64-bit hashes that turns into HyperLogLog registers when it outgrows them."""

import os

cimport cython
from libc.math cimport ceil, floor, log, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from streampipe.batch._writing cimport INTEGER_ROOM, put, put_bounded
from streampipe.sketches.keys._hashing cimport scramble


cdef extern from *:
    int __builtin_clzll(unsigned long long) noexcept nogil

# Decides only where a hash is kept, so that crafted traffic cannot aim at one slot.
cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little") | 1

cdef enum:
    BLOCK = 128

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


cdef inline void observe(uint8_t* registers, int precision, uint64_t hashed) noexcept nogil:
    cdef uint8_t* register = &registers[hashed >> (64 - precision)]
    cdef uint8_t rank = __builtin_clzll(hashed << precision | 1 << (precision - 1)) + 1
    if rank > register[0]:  # rare, once the registers have filled
        register[0] = rank


@cython.no_gc
cdef class Registers:
    cdef readonly int precision
    cdef readonly uint64_t seed
    cdef public int64_t count, skipped
    cdef uint8_t* registers  # NULL while exact
    cdef uint64_t* hashes  # an open-addressed set, in which 0 is an empty slot
    cdef Py_ssize_t size, slots

    def __init__(self, int precision, uint64_t seed):
        self.precision = precision
        self.seed = seed

    def _blank(self):
        """An empty sketch like this one, made without the cost of checking its options again."""
        cdef Registers blank = Registers.__new__(type(self))
        blank.precision, blank.seed = self.precision, self.seed
        return blank

    def __dealloc__(self):
        free(self.registers)
        free(self.hashes)

    cdef inline Py_ssize_t exact_limit(self) noexcept nogil:
        """As many hashes as take the room of the registers."""
        return (1 << self.precision) // 8

    cdef inline void remember(self, uint64_t hashed) noexcept nogil:
        cdef uint64_t slot = (hashed * SECRET >> 32) & (self.slots - 1)
        # Neither empty nor this hash, as one test: which of the two it is cannot be predicted.
        while min(self.hashes[slot], self.hashes[slot] ^ hashed):
            slot = (slot + 1) & (self.slots - 1)
        self.size += self.hashes[slot] == 0
        self.hashes[slot] = hashed

    cdef int rebuild(self, Py_ssize_t slots) except -1 nogil:
        """Move the hashes to a set of this many slots or, given 0, to the registers."""
        cdef uint64_t* old = self.hashes
        cdef Py_ssize_t i, old_slots = self.slots
        cdef void* room = calloc(slots, 8) if slots else calloc(1 << self.precision, 1)
        if room == NULL:
            with gil:
                raise MemoryError
        self.hashes = <uint64_t*>room if slots else NULL
        self.registers = NULL if slots else <uint8_t*>room
        self.slots, self.size = slots, 0
        for i in range(old_slots):
            if old[i] and slots:
                self.remember(old[i])
            elif old[i]:
                observe(self.registers, self.precision, old[i])
        free(old)
        return 0

    cdef int add_hash(self, uint64_t hashed) except -1 nogil:
        if self.registers != NULL:
            observe(self.registers, self.precision, hashed)
            return 0
        if 2 * self.size > self.slots - 2 and self.slots < 2 * self.exact_limit():
            self.rebuild(min(max(16, 2 * self.slots), 2 * self.exact_limit()))
        self.remember(hashed)
        if self.size > self.exact_limit():
            self.rebuild(0)
        return 0

    cdef int add(self, const uint64_t* keys, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i = 0
        cdef uint64_t salt = scramble(self.seed + 0x9E3779B97F4A7C15ULL)
        cdef Py_ssize_t slots = 16, most = 2 * self.exact_limit()
        # Growing once for the whole run spares moving the hashes several times.
        while slots < min(2 * (self.size + count), most):
            slots *= 2
        if self.registers == NULL and slots > self.slots:
            self.rebuild(slots)
        cdef uint64_t[BLOCK] hashes
        cdef Py_ssize_t j, block
        while i < count and self.registers == NULL:
            block = min(count - i, BLOCK, self.exact_limit() + 1 - self.size)
            for j in range(block):  # apart from the probing, whose branches would stall it
                hashes[j] = hash_key(&keys[2 * (i + j)], salt)
            for j in range(block):
                self.remember(hashes[j])  # the set was given room above
            i += block
            if self.size > self.exact_limit():
                self.rebuild(0)
        cdef uint8_t* registers = self.registers
        cdef int precision = self.precision
        for i in range(i, count):
            observe(registers, precision, hash_key(&keys[2 * i], salt))
        self.count += count
        return 0

    def _absorb(self, Registers other not None):
        cdef Py_ssize_t i
        assert other.precision == self.precision
        self.count += other.count
        self.skipped += other.skipped
        if other is self:
            return
        for i in range(other.slots):
            if other.hashes[i]:
                self.add_hash(other.hashes[i])
        if other.registers != NULL:
            if self.registers == NULL:
                self.rebuild(0)
            for i in range(1 << self.precision):
                self.registers[i] = max(self.registers[i], other.registers[i])

    @property
    def exact(self):
        return self.registers == NULL

    def _dump(self):
        """The registers, or while exact the hashes among empty slots."""
        if self.registers != NULL:
            return self.registers[:1 << self.precision]
        return (<char*>self.hashes)[:8 * self.slots] if self.slots else b""

    def _load_hashes(self, const uint64_t[::1] hashes):
        for i in range(hashes.shape[0]):
            self.add_hash(hashes[i])

    def _load_registers(self, const uint8_t[::1] registers):
        self.rebuild(0)
        memcpy(self.registers, &registers[0], min(registers.shape[0], 1 << self.precision))

    def _estimate(self, double deviations):
        return self.estimate(deviations)

    cdef Estimate estimate(self, double deviations) noexcept:
        """Ertl's estimator, which needs no table of biases, and bounds so many deviations out."""
        if self.registers == NULL:
            return Estimate(self.size, self.size, self.size)
        cdef double[256] tally
        cdef double m = 1 << self.precision, z = 0
        cdef int rank
        cdef Py_ssize_t i
        memset(tally, 0, sizeof(tally))
        for i in range(1 << self.precision):
            tally[self.registers[i]] += 1
        for rank in range(65 - self.precision, 0, -1):
            z = (z + tally[rank]) / 2
        cdef double value = m * m / (2 * log(2) * (z + m * sigma(tally[0] / m)))
        cdef double spread = min(deviations * 1.04 / sqrt(m), 0.99)
        # It outgrew the set, and there cannot be more keys than records.
        cdef double least = self.exact_limit() + 1, most = max(self.count, least)
        return Estimate(
            <int64_t>min(max(floor(value + 0.5), least), most),
            <int64_t>min(max(floor(value / (1 + spread)), least), most),
            <int64_t>min(max(ceil(value / (1 - spread)), least), most),
        )


cdef inline uint64_t hash_key(const uint64_t* key, uint64_t salt) noexcept nogil:
    """Stored sketches hold these hashes, so this must never change. It is never 0."""
    return scramble(scramble(key[0] ^ salt) + key[1]) | 1


def add_runs(
    list sketches, const int64_t[::1] ids, const int64_t[::1] starts, const uint64_t[:, ::1] keys
):
    """Give rows starts[r] to starts[r + 1] to sketches[ids[r]]."""
    cdef Registers sketch
    cdef Py_ssize_t run, start, count
    for run in range(ids.shape[0]):
        sketch = <Registers?>sketches[ids[run]]
        start, count = starts[run], starts[run + 1] - starts[run]
        if count < 1000:  # too short to repay giving up the GIL
            sketch.add(&keys[start, 0], count)
        else:
            with nogil:
                sketch.add(&keys[start, 0], count)


def report_json(list sketches, double deviations):
    cdef char[3 * INTEGER_ROOM + 32] text
    cdef char* out
    cdef Estimate found
    cdef list rows = []
    for sketch in sketches:
        found = (<Registers?>sketch).estimate(deviations)
        out = put_bounded(put(text, b"{", 1), found.value, found.lower, found.upper)
        rows.append(text[:put(out, b"}", 1) - text])
    return rows
