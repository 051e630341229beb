# 802.11 frames, and the headers that a radio in monitor mode puts before them.

from libc.stdint cimport uint8_t, uint32_t

from streampipe.packets._packet cimport (
    AGGREGATED_WIFI,
    ENCRYPTED_WIFI,
    END,
    LLC,
    WIFI,
    Layer,
    Packet,
    after,
    damaged,
    has,
    skip,
)
from streampipe.packets._wire cimport net16, net32, read16, read32

cdef enum:  # in the first byte of the frame control field
    VERSION_AND_TYPE = 0x0F
    DATA = 0x08
    NO_BODY = 0x40
    QOS = 0x80

cdef enum:  # in its second byte
    FOUR_ADDRESSES = 0x03
    PROTECTED = 0x40
    HT_CONTROL = 0x80

cdef enum:
    RADIOTAP_PADDED = 0x20
    RADIOTAP_BAD_CHECKSUM = 0x40


cdef inline bint is_snap(const Packet* p, Py_ssize_t offset) noexcept nogil:
    return p.left >= offset + 4 and net32(p.at + offset) == 0xAAAA0300U


cdef inline Layer wifi(Packet* p, bint padded, bint swapped) noexcept nogil:
    """`padded` aligns the body to four bytes, and `swapped` turns the frame control field round."""
    if not has(p, 2):
        return END
    cdef uint8_t kind = p.at[swapped], flags = p.at[not swapped]
    if kind & (VERSION_AND_TYPE | NO_BODY) != DATA:
        return END
    if flags & PROTECTED:
        return ENCRYPTED_WIFI
    cdef Py_ssize_t size = 30 if flags & FOUR_ADDRESSES == FOUR_ADDRESSES else 24
    if not has(p, size + 2) or p.at[22] & 0x0F:  # a later fragment has no headers
        return END
    cdef bint aggregated = kind & QOS and p.at[size] & 0x80
    if kind & QOS:
        size += 6 if flags & HT_CONTROL else 2
    if not skip(p, (size + 3) & ~3 if padded else size):
        return END
    if aggregated:
        if not skip(p, 14):
            return END
        if p.left + p.cut > net16(p.at - 2) + 14:
            p.unread = AGGREGATED_WIFI
    if p.left and p.at[0] <= 2 and is_snap(p, 6 + 6 * p.at[0]):  # a mesh's control field
        skip(p, 6 + 6 * p.at[0])
    return LLC


cdef inline Layer radiotap(Packet* p) noexcept nogil:
    if not has(p, 8):
        return END
    cdef Py_ssize_t size = read16(p.at + 2, False), fields = 8
    cdef uint32_t present = read32(p.at + 4, False)
    if size < 8:
        return damaged(p)
    if not has(p, size):
        return END
    while fields + 4 <= size and p.at[fields - 1] & 0x80:  # another word of presence bits
        fields += 4
    if present & 1:  # a timer comes before the flags
        fields = ((fields + 7) & ~7) + 8
    cdef uint8_t flags = p.at[fields] if present & 2 and fields < size else 0
    if flags & RADIOTAP_BAD_CHECKSUM:
        return damaged(p)
    skip(p, size)
    return wifi(p, flags & RADIOTAP_PADDED, False) if p.left else <Layer>END


cdef inline Layer prism_or_avs(Packet* p) noexcept nogil:
    """Drivers write either header under Prism's link type."""
    if not has(p, 8):
        return END
    cdef bint big_endian = net32(p.at) >> 4 == 0x8021100 or not p.at[0]
    return after(p, read32(p.at + 4, big_endian), WIFI)
