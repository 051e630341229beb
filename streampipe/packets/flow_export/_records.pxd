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
    DIRECTION
    EVENT
    END_REASON
    OUT_PACKETS
    OUT_BYTES
    TRAITS
    TEMPLATE
    SEQUENCE
    SAMPLER
    POINT
    METER
    LINE_CARD
    SAMPLING_RATE
    SELECTED
    SKIPPED
    POPULATION
    PROBABILITY
    RATE  # a double: the announced rate, and then the one that is applied
    LENGTH
    FRAME_TYPE
    FRAME_OFFSET
    # Fields of any size go in these two.
    FLOW_KEY  # a hash of the fields that identify the flow and have no slot
    FRAME  # where a sampled header is among the frames of `Records`: its offset and its size
    WIDTH

# What a template says about each of its records.
cpdef enum Trait:
    TOTAL = 0x1  # four bits, for the counters from PACKETS on: it is a running total
    FIREWALL = 0x10  # its events give deltas, and then their total
    REPEATS_COUNTS = 0x1F  # any of those five
    NARROW = 0x20  # four bits again: it has 32 bits
    FLOW_ID = 0x200
    RELATIVE_TIMES = 0x400
    INSTANT = 0x800  # its only time is that of an observation
    IP_SECTION = 0x1000  # its sampled header has no link layer
    WHOLE_DEVICE = 0x2000  # options that are for all domains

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
    cdef bytearray frames

    cdef uint64_t* append(self, const uint64_t* start) except NULL
    cdef int keep_frame(self, uint64_t* record, const uint8_t* data, Py_ssize_t size) except -1


cdef inline uint64_t mix(uint64_t hashed, uint64_t word) noexcept nogil:
    """Checkpoints hold its results, so it must not change."""
    hashed = (hashed ^ hashed >> 29 ^ word) * 0xBF58476D1CE4E5B9ULL + 1
    return (hashed ^ hashed >> 32) * 0x94D049BB133111EBULL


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
