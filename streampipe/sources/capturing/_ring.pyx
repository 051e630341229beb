"""Walks the blocks of a TPACKET_V3 ring. The layouts are those of <linux/if_packet.h>."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy


cdef extern from *:
    int __ATOMIC_ACQUIRE, __ATOMIC_RELEASE
    uint32_t __atomic_load_n(uint32_t*, int) noexcept nogil
    void __atomic_store_n(uint32_t*, uint32_t, int) noexcept nogil

cdef enum:
    STATUS_KERNEL = 0
    STATUS_USER = 1
    STATUS_VLAN_VALID = 16
    HARDWARE_ETHERNET = 1
    HARDWARE_LOOPBACK = 772
    HARDWARE_WIFI = 801
    HARDWARE_PRISM = 802
    HARDWARE_RADIOTAP = 803
    LINK_ETHERNET = 1
    LINK_RAW = 101
    LINK_WIFI = 105
    LINK_PRISM = 119
    LINK_RADIOTAP = 127
    LINK_UNKNOWN = 147  # the first number that is kept for private use
    ETHERNET_SIZE = 14
    TAG_SIZE = 4

# The room that the kernel must leave before each packet, for what `walk` puts back.
HEADROOM = ETHERNET_SIZE + TAG_SIZE

cdef struct Block:
    uint32_t version, private_offset, status, packets, first_offset

cdef struct Header:  # tpacket3_hdr, then sockaddr_ll
    uint32_t next_offset, seconds, nanoseconds, captured, length, status
    uint16_t link_offset, network_offset
    uint32_t flow_hash, vlan_tci
    uint16_t vlan_type
    uint8_t padding[10]
    uint16_t family
    uint8_t protocol[2]
    uint32_t interface
    uint16_t hardware
    uint8_t rest[10]


def packets_in(uint8_t[::1] ring, Py_ssize_t block_start):
    """How many packets a block holds, or None while the kernel has it."""
    cdef Block* block = <Block*>&ring[block_start]
    return block.packets if __atomic_load_n(&block.status, __ATOMIC_ACQUIRE) & STATUS_USER else None


def release(uint8_t[::1] ring, Py_ssize_t block_start):
    __atomic_store_n(&(<Block*>&ring[block_start]).status, STATUS_KERNEL, __ATOMIC_RELEASE)


cdef inline Py_ssize_t restore_ethernet(Header* header, uint8_t* frame, bint cooked) noexcept nogil:
    """Put back what the kernel took off, and return its size. Nothing reads the addresses."""
    cdef Py_ssize_t added = 0
    if cooked:
        added = ETHERNET_SIZE
        memcpy(frame - 2, header.protocol, 2)
    if header.status & STATUS_VLAN_VALID:
        added += TAG_SIZE
        frame += 12 - added
        frame[0], frame[1] = header.vlan_type >> 8, header.vlan_type & 0xFF
        frame[2], frame[3] = header.vlan_tci >> 8 & 0xFF, header.vlan_tci & 0xFF
    return added


cdef inline uint16_t radio_link(uint16_t hardware) noexcept nogil:
    if hardware == HARDWARE_WIFI:
        return LINK_WIFI
    return LINK_PRISM if hardware == HARDWARE_PRISM else LINK_RADIOTAP


def walk(
    uint8_t[::1] ring,
    Py_ssize_t block_start,
    Py_ssize_t block_size,
    bint cooked,
    uint32_t snap_length,
    uint32_t[::1] start,
    uint32_t[::1] captured,
    uint32_t[::1] length,
    int64_t[::1] ts,
    uint16_t[::1] link,
):
    """Describe a block's packets, one for each element of the arrays.

    A `cooked` socket gives packets without their link headers.
    """
    cdef Py_ssize_t i, added, first, end = block_start + block_size
    cdef Py_ssize_t at = block_start + (<Block*>&ring[block_start]).first_offset
    cdef Header* header
    cdef uint16_t protocol
    with nogil:
        for i in range(start.shape[0]):
            header = <Header*>&ring[at]
            if at + <Py_ssize_t>sizeof(Header) > end or (
                at + header.link_offset + header.captured > end
            ):
                raise RuntimeError("a packet lies outside its block of the capture ring")
            first = at + header.link_offset
            if header.hardware == HARDWARE_ETHERNET or header.hardware == HARDWARE_LOOPBACK:
                added = restore_ethernet(header, &ring[first], cooked)
                link[i], length[i] = LINK_ETHERNET, header.length + added
            elif HARDWARE_WIFI <= header.hardware <= HARDWARE_RADIOTAP:
                added, length[i] = 0, header.length
                link[i] = radio_link(header.hardware)
            else:
                added = <Py_ssize_t>header.link_offset - header.network_offset
                protocol = header.protocol[0] << 8 | header.protocol[1]
                link[i] = LINK_RAW if protocol == 0x0800 or protocol == 0x86DD else LINK_UNKNOWN
                length[i] = header.length
            start[i] = first - added
            captured[i] = min(max(header.captured + added, 0), snap_length)
            ts[i] = header.seconds * <int64_t>1000000000 + header.nanoseconds
            at += header.next_offset
