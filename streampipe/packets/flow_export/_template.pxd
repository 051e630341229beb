from libc.stdint cimport uint8_t, uint16_t, uint64_t

from streampipe.packets.flow_export._records cimport Records, Slot

cpdef enum Role:
    FLOWS
    OPTIONS
    OTHER_DATA  # with no address, count or packet
    OTHER_OPTIONS  # such as the names of interfaces


cdef class Template:
    cdef readonly Role role
    cdef readonly object definition
    cdef const uint16_t[:, ::1] steps
    cdef uint64_t[<int>Slot.WIDTH] blank
    cdef Py_ssize_t shortest

    cdef bint read_set(
        self, const uint8_t* data, Py_ssize_t left, const uint64_t* header, Records records
    ) except -1
    cdef Py_ssize_t read_record(
        self, const uint8_t* data, Py_ssize_t left, uint64_t* record, Records records
    ) except -1


cdef inline bint is_zero(const uint8_t* data, Py_ssize_t size) noexcept:
    while size and not data[size - 1]:
        size -= 1
    return not size
