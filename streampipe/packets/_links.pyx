"""The link types of tcpdump.org's registry, and the walk from any layer down to IP.

Each function steps over one header and returns the layer that follows it.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from streampipe.packets._ethertypes cimport IPV6, MAX_LENGTH, PPPOE, after_ethertype, llc, ppp, snap
from streampipe.packets._packet cimport (
    ADDRESS_FAMILY,
    ANY_IP,
    END,
    ETHERNET,
    LINK_TYPE,
    LLC,
    NESTED_TOO_DEEP,
    PPP,
    UNKNOWN_PAYLOAD,
    WIFI,
    Layer,
    Packet,
    after,
    behind,
    damaged,
    has,
    skip,
    type_at,
)
from streampipe.packets._wifi cimport prism_or_avs, radiotap, wifi
from streampipe.packets._wire cimport net16, net32, read16, read32

cdef enum:
    MAX_HEADERS = 32
    PPP_HDLC = 50
    CISCO_HDLC = 104
    PRISM = 119
    RADIOTAP = 127
    DAMAGED_LINK = 0xFFFF


cdef bint reach_ip(Packet* p, Layer layer) noexcept nogil:
    """True at an IP header. Otherwise `p.unread` says what stood in the way, if anything did."""
    cdef Layer following
    cdef const uint8_t* before
    for _ in range(MAX_HEADERS):
        if layer == ANY_IP or layer == IPV6:
            return True
        following, before = layer, p.at
        if layer < LINK_TYPE:
            following = after_ethertype(p, layer)
        elif layer >> 16 == LINK_TYPE >> 16:
            following = after_link(p, <uint16_t>layer)
        elif layer == LLC:
            following = llc(p)
        if following == layer and p.at == before:
            p.unread = 0 if layer == END else layer
            return False
        layer = following
    p.unread = NESTED_TOO_DEEP
    return False


cdef inline Layer after_link(Packet* p, uint16_t link) noexcept nogil:
    """The link type itself if it is not known."""
    if link == 1:
        return ethernet(p)
    if link in (12, 14, 101, 228, 229):  # raw IP has had many numbers
        return ANY_IP
    if link == 113:
        return linux_cooked(p, 2, 14, 16)
    if link == 276:
        return linux_cooked(p, 8, 0, 20)
    if link == 0 or link == 108:
        return loopback(p)
    if link == 9:
        return ppp(p)
    if link == PPP_HDLC:
        return LINK_TYPE | CISCO_HDLC if p.left and p.at[0] in (0x0F, 0x8F) else <Layer>PPP
    if link == 51:
        return PPPOE
    if link == 204:  # PPP with a direction
        return after(p, 1, PPP)
    if link == CISCO_HDLC:
        return type_at(p, 2, 4)
    if link == 107:
        return frame_relay(p)
    if link == 100 or link == 106:  # ATM
        return <Layer>ANY_IP if p.left and p.at[0] >> 4 == 4 else <Layer>LLC
    if link == 123:  # SunATM
        return after(p, 4, LLC)
    if link == 10:  # FDDI
        return after(p, 13, LLC)
    if link == 6:
        return token_ring(p)
    if link == 242:  # IP over InfiniBand
        return type_at(p, 40, 44)
    if link == 105:
        return wifi(p, False, False)
    if link == RADIOTAP:
        return radiotap(p)
    if link == PRISM or link == 163:
        return prism_or_avs(p)
    if link == 239:
        return nflog(p)
    if link == 117:
        return pflog(p)
    if link == 109:  # the BSDs' IPsec interface
        return family(p, 0, 12)
    if link == 226:  # Solaris's ipnet
        return after(p, 24, ANY_IP)
    if link == 258:
        return pktap(p)
    if link == 192:
        return per_packet_information(p)
    if link == 197:
        return endace(p)
    if link == 178:
        return juniper(p, ETHERNET)
    if link == 179:
        return juniper(p, PPP)
    if link == 181:
        return juniper(p, LINK_TYPE | CISCO_HDLC)
    if link == 240:  # netANALYZER
        return after(p, 4, ETHERNET)
    if link == 274:  # Ethernet with its preamble
        return after(p, 8, ETHERNET)
    return damaged(p) if link == DAMAGED_LINK else LINK_TYPE | link


cdef inline Layer ethernet(Packet* p) noexcept nogil:
    if p.left >= 26 and net16(p.at + 12) <= MAX_LENGTH and not p.at[4]:
        if net32(p.at) == 0x01000C00 or net32(p.at) == 0x03000C00:  # Cisco ISL
            return after(p, 26, ETHERNET)
    return type_at(p, 12, 14)


cdef inline Layer linux_cooked(
    Packet* p, Py_ssize_t hardware_at, Py_ssize_t protocol_at, Py_ssize_t size
) noexcept nogil:
    if not has(p, size):
        return END
    cdef uint16_t hardware = net16(p.at + hardware_at), protocol = net16(p.at + protocol_at)
    skip(p, size)
    if hardware == 801:
        return WIFI
    if hardware == 802 or hardware == 803:
        return LINK_TYPE | (PRISM if hardware == 802 else RADIOTAP)
    if hardware == 824:  # netlink
        return END
    if protocol > MAX_LENGTH:
        return protocol
    if protocol == 3 or protocol == 4:
        return <Layer>ETHERNET if protocol == 3 else <Layer>LLC
    return UNKNOWN_PAYLOAD


cdef inline Layer loopback(Packet* p) noexcept nogil:
    if p.left >= 4 and net16(p.at) and net16(p.at + 2):  # some write an EtherType there
        return type_at(p, 2, 4)
    return family(p, 0, 4)


cdef inline Layer family(Packet* p, Py_ssize_t offset, Py_ssize_t size) noexcept nogil:
    """An address family is in the writer's byte order, and IPv6's number differs by system."""
    if not has(p, size):
        return END
    cdef uint8_t number = p.at[offset] | p.at[offset + 3]
    skip(p, size)
    return <Layer>ANY_IP if number in (2, 10, 23, 24, 26, 28, 30) else ADDRESS_FAMILY | number


cdef inline Layer frame_relay(Packet* p) noexcept nogil:
    """RFC 2427, or Cisco's form with an EtherType."""
    if not has(p, 5):
        return END
    if p.at[2] != 0x03:
        return type_at(p, 2, 4)
    if p.at[3] == 0xCC or p.at[3] == 0x8E:
        return after(p, 4, ANY_IP)
    if net16(p.at + 3) == 0x0080:
        skip(p, 5)
        return snap(p)
    return <Layer>END if p.at[3] in (0x08, 0x09) else <Layer>UNKNOWN_PAYLOAD  # link management


cdef inline Layer token_ring(Packet* p) noexcept nogil:
    if not has(p, 15) or p.at[1] >> 6 != 1:
        return END
    return after(p, 14 + (p.at[14] & 0x1F if p.at[8] & 0x80 else 0), LLC)  # with its route


cdef inline Layer nflog(Packet* p) noexcept nogil:
    """Attributes follow in the writer's byte order. One of them holds the packet."""
    cdef Layer carried = UNKNOWN_PAYLOAD
    cdef Py_ssize_t size
    cdef bint big_endian
    if not skip(p, 4):
        return END
    cdef bint is_ip = behind(p, 4) == 2 or behind(p, 4) == 10
    while p.left >= 4:
        big_endian = not p.at[2] & 0x3F
        size = read16(p.at, big_endian)
        if size < 4:
            return damaged(p)
        if p.at[2 + big_endian] == 9:
            return after(p, 4, <Layer>ANY_IP if is_ip else carried)
        if p.at[2 + big_endian] == 1 and p.left >= 6:  # for a bridge, this has the EtherType
            carried = net16(p.at + 4)
        if not skip(p, (size + 3) & ~3):
            break
    return END


cdef inline Layer pflog(Packet* p) noexcept nogil:
    if not has(p, 1):
        return END
    return after(p, (p.at[0] + 3) & ~3, ANY_IP) if p.at[0] >= 4 else damaged(p)


cdef inline Layer wrapped_link(Packet* p, Py_ssize_t size, uint32_t link) noexcept nogil:
    return after(p, size, LINK_TYPE | link) if size >= 8 and link < DAMAGED_LINK else damaged(p)


cdef inline Layer pktap(Packet* p) noexcept nogil:
    if not has(p, 12):
        return END
    return wrapped_link(p, read32(p.at, False), read32(p.at + 8, False))


cdef inline Layer per_packet_information(Packet* p) noexcept nogil:
    if not has(p, 8):
        return END
    return wrapped_link(p, read16(p.at + 2, False), read32(p.at + 4, False))


cdef inline Layer endace(Packet* p) noexcept nogil:
    if not skip(p, 16):
        return END
    cdef uint8_t kind = behind(p, 8) & 0x7F
    while behind(p, 8) & 0x80:  # an extension header follows
        if not skip(p, 8):
            return END
    if kind in (2, 11, 16, 20):
        return after(p, 2, ETHERNET)
    if kind in (1, 10, 15, 17):
        return LINK_TYPE | PPP_HDLC
    if kind == 22 or kind == 23:
        return ANY_IP
    return <Layer>END if kind in (27, 48) else <Layer>UNKNOWN_PAYLOAD  # metadata and padding


cdef inline Layer juniper(Packet* p, Layer link) noexcept nogil:
    if not has(p, 6):
        return END
    if net32(p.at) >> 8 != 0x4D4743:
        return damaged(p)
    cdef Py_ssize_t size = 6 + net16(p.at + 4) if p.at[3] & 0x80 else 4
    if not p.at[3] & 0x02:
        return after(p, size, link)
    if not skip(p, size + 4):  # the router has put a number of its own in place of the link header
        return END
    return <Layer>ANY_IP if behind(p, 4) | behind(p, 1) in (2, 6) else <Layer>UNKNOWN_PAYLOAD
