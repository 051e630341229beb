# Unaligned reads. The caller has checked that the bytes are there. Hosts are little-endian.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy


cdef extern from *:
    uint16_t __builtin_bswap16(uint16_t) noexcept nogil
    uint32_t __builtin_bswap32(uint32_t) noexcept nogil


cdef inline uint16_t read16(const uint8_t* data, bint big_endian) noexcept nogil:
    cdef uint16_t value
    memcpy(&value, data, 2)
    return __builtin_bswap16(value) if big_endian else value


cdef inline uint32_t read32(const uint8_t* data, bint big_endian) noexcept nogil:
    cdef uint32_t value
    memcpy(&value, data, 4)
    return __builtin_bswap32(value) if big_endian else value


cdef inline uint16_t net16(const uint8_t* data) noexcept nogil:
    return read16(data, True)


cdef inline uint32_t net32(const uint8_t* data) noexcept nogil:
    return read32(data, True)


cdef inline uint64_t net64(const uint8_t* data) noexcept nogil:
    return <uint64_t>net32(data) << 32 | net32(data + 4)
