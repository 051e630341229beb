from libc.stdint cimport uint8_t


cdef str address_text(const uint8_t* address)
