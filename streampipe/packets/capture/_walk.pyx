"""Walks the records of pcap and pcapng files. Each walk stops at what it cannot take whole."""

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.batch._prefetch cimport prefetch
from streampipe.packets._wire cimport read16, read32


cdef extern from *:
    ctypedef long long int128 "__int128"

cdef enum:
    SECTION_BLOCK = 0x0A0D0D0A
    INTERFACE_BLOCK = 1
    OBSOLETE_PACKET_BLOCK = 2
    SIMPLE_PACKET_BLOCK = 3
    ENHANCED_PACKET_BLOCK = 6
    DAMAGED_LINK = 0xFFFF

# The columns of the table of interfaces.
cdef enum:
    LINK, SNAP_LENGTH, TICKS_A_SECOND, OFFSET_SECONDS, NANOSECONDS_A_TICK


cdef inline void prefetch_ahead(const uint8_t* record) noexcept nogil:
    """A record's place depends on the last one's length, so a cache miss stalls the walk."""
    prefetch(record + 2048)
    prefetch(record + 2048 + 64)


def walk_pcap(
    const uint8_t[::1] data,
    bint big_endian,
    Py_ssize_t header_size,
    int64_t nanoseconds_a_tick,
    uint32_t max_captured,
    uint32_t[::1] start,
    uint32_t[::1] captured,
    uint32_t[::1] length,
    int64_t[::1] ts,
):
    """Returns the packets found and the bytes that they took."""
    cdef Py_ssize_t count = 0, at = 0, size = data.shape[0]
    cdef const uint8_t* record
    cdef uint32_t saved
    with nogil:
        while count < start.shape[0] and size - at >= header_size:
            record = &data[at]
            prefetch_ahead(record)
            saved = read32(record + 8, big_endian)
            if saved > max_captured or size - at - header_size < saved:
                break
            start[count] = at + header_size
            captured[count] = saved
            length[count] = read32(record + 12, big_endian)
            ts[count] = (
                read32(record, big_endian) * <int64_t>1000000000
                + read32(record + 4, big_endian) * nanoseconds_a_tick
            )
            at += header_size + saved
            count += 1
    return count, at


cdef inline int64_t block_time(uint64_t ticks, const int64_t* interface) noexcept nogil:
    cdef int128 time = ticks
    if interface[NANOSECONDS_A_TICK]:
        time *= interface[NANOSECONDS_A_TICK]
    else:
        time = time * 1000000000 // <uint64_t>interface[TICKS_A_SECOND]
    time += <int128>interface[OFFSET_SECONDS] * 1000000000
    return <int64_t>time if INT64_MIN < time < INT64_MAX else INT64_MIN


def walk_pcapng(
    const uint8_t[::1] data,
    bint big_endian,
    const int64_t[:, ::1] interfaces,
    uint32_t[::1] start,
    uint32_t[::1] captured,
    uint32_t[::1] length,
    int64_t[::1] ts,
    uint16_t[::1] link,
):
    """Returns the packets found and the bytes taken. It stops at a section or an interface."""
    cdef Py_ssize_t count = 0, at = 0, size = data.shape[0]
    cdef const uint8_t* block
    cdef uint32_t kind, block_size, interface, header_size, room
    with nogil:
        while count < start.shape[0] and size - at >= 12:
            block = &data[at]
            prefetch_ahead(block)
            kind, block_size = read32(block, big_endian), read32(block + 4, big_endian)
            if kind == SECTION_BLOCK or kind == INTERFACE_BLOCK:
                break
            if block_size < 12 or block_size % 4 or block_size > size - at:
                break
            if read32(block + block_size - 4, big_endian) != block_size:
                break
            if kind in (OBSOLETE_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, ENHANCED_PACKET_BLOCK):
                header_size = 12 if kind == SIMPLE_PACKET_BLOCK else 28
                if block_size < header_size + 4:
                    break
                room = block_size - header_size - 4
                start[count], ts[count], link[count] = at + header_size, INT64_MIN, DAMAGED_LINK
                length[count] = read32(block + header_size - 4, big_endian)
                if kind == SIMPLE_PACKET_BLOCK:
                    interface = 0
                    captured[count] = min(length[count], room)
                    if interfaces.shape[0] and interfaces[0, SNAP_LENGTH]:
                        captured[count] = min(captured[count], interfaces[0, SNAP_LENGTH])
                else:
                    captured[count] = read32(block + 20, big_endian)
                    if kind == ENHANCED_PACKET_BLOCK:
                        interface = read32(block + 8, big_endian)
                    else:
                        interface = read16(block + 8, big_endian)
                    if interface < interfaces.shape[0]:
                        ts[count] = block_time(
                            <uint64_t>read32(block + 12, big_endian) << 32
                            | read32(block + 16, big_endian),
                            &interfaces[interface, 0],
                        )
                if interface < interfaces.shape[0] and captured[count] <= room:
                    link[count] = interfaces[interface, LINK]
                captured[count] = min(captured[count], room)
                count += 1
            at += block_size
    return count, at
