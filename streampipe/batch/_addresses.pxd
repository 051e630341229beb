from libc.stdint cimport uint8_t

cdef enum:
    ADDRESS_ROOM = 48  # the longest text of an address, with its terminator

cdef int write_address(const uint8_t* address, char* text) noexcept nogil
cdef str address_text(const uint8_t* address)
