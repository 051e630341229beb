# LEB128 numbers: seven bits a byte, the lowest first.

from libc.stdint cimport uint8_t, uint64_t


cdef extern from *:
    int leading_zeros "__builtin_clzll" (unsigned long long) nogil
    int trailing_zeros "__builtin_ctzll" (unsigned long long) nogil

cdef enum:
    MAX_NUMBER_BYTES = 10

cdef struct Reader:
    const uint8_t* at
    const uint8_t* end
    bint failed


cdef inline int number_size(uint64_t number) noexcept nogil:
    return (70 - leading_zeros(number | 1)) * 37 >> 8  # a seventh of the bits, rounded up


cdef inline uint8_t* write(uint8_t* out, uint64_t number) noexcept nogil:
    while number >= 0x80:
        out[0] = <uint8_t>number | 0x80
        number >>= 7
        out += 1
    out[0] = <uint8_t>number
    return out + 1


cdef inline uint64_t read(Reader* reader) noexcept nogil:
    cdef uint64_t number = 0, byte
    cdef int shift = 0
    if reader.at < reader.end and reader.at[0] < 0x80:
        reader.at += 1
        return (reader.at - 1)[0]
    while reader.at < reader.end and shift < 64:
        byte = reader.at[0]
        reader.at += 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
        shift += 7
    reader.failed = True
    return 0
