# Hashes of 128-bit keys, for the compiled tables and sketches.

from libc.stdint cimport uint64_t


cdef extern from *:
    """
    static inline uint64_t folded_product(uint64_t a, uint64_t b) {
        __uint128_t product = (__uint128_t)a * b;
        return (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    """
    uint64_t folded_product(uint64_t a, uint64_t b) noexcept nogil


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    """The finaliser of SplitMix64: one to one, with every bit depending on every other."""
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline uint64_t slot_hash(uint64_t a, uint64_t b, const uint64_t* secret) noexcept nogil:
    """For a table's slots. With two secret words, crafted traffic cannot aim at one slot."""
    return folded_product(folded_product(a ^ secret[0], b ^ secret[1]), 0x9E3779B97F4A7C15ULL)
