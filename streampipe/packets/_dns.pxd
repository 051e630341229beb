from libc.stdint cimport uint8_t, uint16_t


cdef enum:
    RESPONSE = 0x8000  # in `flags`

cdef struct Question:
    uint16_t type
    uint8_t size  # of `name`, or 0 if the message asks nothing
    uint8_t[255] name  # as on the wire: each label after its length, and then a 0

# dns.py has the same layout for numpy.
cdef struct Message:
    uint16_t id, flags, answers
    uint8_t valid
    Question question
