from libc.stdint cimport uint8_t, uint64_t

from streampipe.packets.flow_export._records cimport Records


cdef Py_ssize_t read_sflow(
    const uint8_t* data, Py_ssize_t size, uint64_t* header, Records records
) except -2
