from libc.stdint cimport uint64_t

from streampipe.packets.flow_export._records cimport Records, Slot

# Checkpoints hold these numbers, so new ones go at the end.
cpdef enum Fact:
    BOOT_TIME
    LATEST_RATE
    GENERAL_RATE  # the latest that is for no particular sampler, template, interface or line card
    SAMPLER_RATE
    INTERFACE_RATE
    EGRESS_RATE
    TEMPLATE_RATE
    LINE_CARD_RATE
    METER_RATE
    POINT_RATE
    SEQUENCE_RATE
    FIRST_SELECTOR  # of a selection sequence: its id plus one
    SECOND_SELECTOR
    THIRD_SELECTOR
    SENDS_FLOWS  # whether a port has defined a template for flows
    OPTIONS_PORT  # a port of this address that has sent only options


cdef class Announcements:
    cdef readonly dict facts
    cdef uint64_t kinds
    cdef public Py_ssize_t assumed

    cdef int apply(self, tuple origin, Records records, Py_ssize_t first) except -1
    cdef int apply_from(self, tuple origin, bint own, Records records, Py_ssize_t first) except -1
    cdef double scoped_rate(self, tuple origin, tuple device, const uint64_t* record) except -1
    cdef double interface_rate(self, tuple origin, const uint64_t* record) except -1
    cdef double sequence_rate(self, tuple origin, tuple device, uint64_t sequence) except -1
    cdef double sampler_rate(self, tuple origin, tuple device, uint64_t sampler) except -1
    cdef double about(self, tuple scope, Fact fact, const uint64_t* record, Slot slot) except -1
    cdef double fact(self, tuple scope, int fact, uint64_t number) except -1
