from libc.stdint cimport uint8_t, uint16_t


cdef enum:
    HEADER = 12
    MAX_NAME = 255
    RESPONSE = 0x8000  # in `flags`
    TRUNCATED = 0x0200

# dns.py has the same layout for numpy.
cdef struct Question:
    uint16_t type
    uint8_t size  # of `name`, or 0 if the message asks nothing
    uint8_t[255] name  # as on the wire: each label after its length, and then a 0

# The first question's name follows the header, for `name_size` bytes.
cdef struct Message:
    uint16_t id, flags, answers, type
    uint16_t rcode  # with the upper bits that EDNS adds
    uint8_t name_size


cdef bint read(const uint8_t* data, Py_ssize_t size, Message* message) noexcept nogil
cdef bint could_be_header(const uint8_t* header, Py_ssize_t message_size) noexcept nogil
cdef Py_ssize_t skip_name(const uint8_t* data, Py_ssize_t size, Py_ssize_t at) noexcept nogil
cdef Py_ssize_t first_record(const uint8_t* data, Py_ssize_t size) noexcept nogil
cdef bint next_address(
    const uint8_t* data, Py_ssize_t size, Py_ssize_t* at, Py_ssize_t* left, uint8_t* address
) noexcept nogil
cdef Py_ssize_t spell(uint8_t byte, bint fold, char* text) noexcept nogil
cdef Py_ssize_t spell_name(
    const uint8_t* name, Py_ssize_t size, Py_ssize_t depth, bint fold, char* text
) noexcept nogil
