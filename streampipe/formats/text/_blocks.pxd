from libc.stdint cimport uint8_t, uint64_t


cdef extern from "_blocks.h" nogil:
    ctypedef struct Block:
        pass

    Block block_at(const uint8_t* at, const uint8_t* limit)
    uint64_t equal_to(Block block, uint8_t byte)
    uint64_t differing(Block first, Block second)
    uint64_t not_digits(Block block)
    uint64_t string_stops(Block block)
    int lowest_bit "__builtin_ctzll"(uint64_t bits)
