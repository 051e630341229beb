from libc.stdint cimport uint8_t

cdef enum:
    MAX_LABEL_SIZE = 255

# Text inside an entry. entries.py has the same layout for numpy.
cdef struct Label:
    uint8_t size
    uint8_t[MAX_LABEL_SIZE] text
