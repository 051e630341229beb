from libc.stdint cimport uint8_t, uint64_t

# A record of any of the protocols is an array of words. An address takes two.
cpdef enum Slot:
    PRESENT = 0  # a bit for each slot that has a value
    EXPORTER = 1
    SRC = 3
    DST = 5
    NEXT_HOP = 7
    VERSION = 9
    DOMAIN
    ARRIVED
    EXPORTED
    UPTIME
    BOOTED
    START
    START_FORM
    END
    END_FORM
    PACKETS
    BYTES
    REVERSE_PACKETS
    REVERSE_BYTES
    PROTO
    SRC_PORT
    DST_PORT
    TCP_FLAGS
    REVERSE_FLAGS
    TOS
    TTL
    VLAN
    INPUT
    OUTPUT
    SRC_AS
    DST_AS
    SAMPLER
    SAMPLING_RATE
    SELECTED
    SKIPPED
    POPULATION
    ANNOUNCED_RATE  # a double
    LENGTH
    FRAME  # where an sFlow sample's header is: its offset, its size and its link type
    WIDTH

# What a datagram turned out to be.
cpdef enum Outcome:
    READ
    FOREIGN
    CUT

cdef enum:
    SFLOW_VERSION = 0x500


cdef class Records:
    cdef readonly Py_ssize_t count, overflow
    cdef uint64_t[:, ::1] rows
    cdef uint64_t[<int>WIDTH] spare

    cdef uint64_t* append(self, const uint64_t* start) except NULL


cdef inline bint has(const uint64_t* record, Slot slot) noexcept nogil:
    return record[<int>PRESENT] >> slot & 1


cdef inline void put(uint64_t* record, Slot slot, uint64_t value) noexcept nogil:
    record[<int>slot] = value
    record[<int>PRESENT] |= 1ULL << slot


cdef inline void put_address(
    uint64_t* record, Slot slot, const uint8_t* address, Py_ssize_t size
) noexcept nogil:
    """`size` is 4 or 16."""
    cdef uint8_t* place = <uint8_t*>&record[<int>slot]
    cdef Py_ssize_t i
    put(record, slot, 0)
    record[<int>slot + 1] = 0xFFFF0000U  # the bytes 00 00 ff ff, as a little-endian word
    for i in range(size):
        place[16 - size + i] = address[i]
