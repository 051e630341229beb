# IP and transport headers.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streampipe.packets._packet cimport (
    DAMAGED,
    FRAGMENT,
    ICMP,
    IP,
    LATER_FRAGMENT,
    OTHER_BODY,
    PAYLOAD,
    PORTS,
    PROTO,
    TCP,
    TCP_WINDOW,
    Packet,
    has,
    skip,
)
from streampipe.packets._wire cimport net16, net32, read32

cdef enum:
    IP_HOP_BY_HOP = 0
    IP_ICMP = 1
    IP_TCP = 6
    IP_UDP = 17
    IP_DCCP = 33
    IP_ROUTING = 43
    IP_FRAGMENT = 44
    IP_AUTHENTICATION = 51
    IP_ICMPV6 = 58
    IP_DESTINATION_OPTIONS = 60
    IP_SCTP = 132
    IP_UDP_LITE = 136


cdef inline uint64_t mapped(const uint8_t* address) noexcept nogil:
    """The second half of an IPv4-mapped address, as a little-endian word."""
    return 0xFFFF0000U | <uint64_t>read32(address, False) << 32


cdef inline void note_fragment(Packet* p, uint32_t id, uint16_t offset, bint more) noexcept nogil:
    if offset or more:
        p.fragment_id, p.fragment_offset, p.more_fragments = id, offset, more
        p.found |= FRAGMENT | (LATER_FRAGMENT if offset else 0)


cdef inline void end_after(Packet* p, Py_ssize_t size) noexcept nogil:
    """Leave out the link's padding and trailer."""
    p.left = min(p.left, size)
    p.cut = min(p.cut, size - p.left)


cdef inline void transport(Packet* p) noexcept nogil:
    cdef Py_ssize_t header_size = 8
    if p.proto == IP_TCP or p.proto == IP_UDP:
        if not has(p, 4):
            return
        p.src_port, p.dst_port = net16(p.at), net16(p.at + 2)
        p.found |= PORTS
        if p.proto == IP_TCP:
            if not has(p, 14):
                return
            header_size = (p.at[12] >> 4) * 4
            if header_size < 20:
                p.found |= DAMAGED
                return
            p.tcp_seq, p.tcp_ack = net32(p.at + 4), net32(p.at + 8)
            p.tcp_flags = net16(p.at + 12) & 0x0FFF
            p.found |= TCP
            if p.left >= 16:
                p.tcp_window = net16(p.at + 14)
                p.found |= TCP_WINDOW
        if p.left + p.cut < header_size:
            p.found |= DAMAGED
            return
        p.payload_length = p.left + p.cut - header_size
        p.found |= PAYLOAD
        if not skip(p, header_size):
            p.left = 0
    elif p.proto == IP_ICMP or p.proto == IP_ICMPV6:
        if has(p, 2):
            p.icmp_type, p.icmp_code = p.at[0], p.at[1]
            p.found |= ICMP
    elif p.proto in (IP_SCTP, IP_DCCP, IP_UDP_LITE) and has(p, 4):
        p.src_port, p.dst_port = net16(p.at), net16(p.at + 2)
        p.found |= PORTS
    else:
        p.found |= OTHER_BODY


cdef inline bint skip_extensions(Packet* p) noexcept nogil:
    """Go to the transport header. False for a later fragment, or if the chain is cut short."""
    cdef Py_ssize_t size
    while p.proto == IP_AUTHENTICATION or (
        p.ip_version == 6
        and p.proto in (IP_HOP_BY_HOP, IP_ROUTING, IP_FRAGMENT, IP_DESTINATION_OPTIONS)
    ):
        if not has(p, 8):
            p.found &= ~PROTO
            return False
        if p.proto == IP_FRAGMENT:
            note_fragment(p, net32(p.at + 4), net16(p.at + 2) & 0xFFF8, p.at[3] & 1)
            size = 8
        elif p.proto == IP_AUTHENTICATION:
            size = (p.at[1] + 2) * 4
        else:
            size = (p.at[1] + 1) * 8
        p.proto = p.at[0]
        if not skip(p, size) or p.found & LATER_FRAGMENT:
            return False
    return True


cdef inline bint ipv4(Packet* p) noexcept nogil:
    """True if a transport header follows."""
    cdef const uint8_t* header = p.at
    cdef Py_ssize_t header_size = (header[0] & 0xF) * 4
    # Segmentation offload and BIG TCP leave the length at 0.
    cdef Py_ssize_t total = net16(header + 2) or p.left + p.cut
    if header_size < 20 or total < header_size:
        p.found |= DAMAGED
        return False
    p.ip_version, p.ttl, p.proto, p.ip_length = 4, header[8], header[9], total
    p.ip_id = net16(header + 4)
    p.src_low = mapped(header + 12)
    p.dst_low = mapped(header + 16)
    p.found |= IP | PROTO
    end_after(p, total)
    note_fragment(p, net16(header + 4), net16(header + 6) << 3, header[6] >> 5 & 1)
    if skip(p, header_size):
        return not p.found & LATER_FRAGMENT
    p.left = 0
    return False


cdef inline bint ipv6(Packet* p) noexcept nogil:
    """True if a transport or extension header follows."""
    cdef const uint8_t* header = p.at
    cdef Py_ssize_t total = 40 + net16(header + 4)
    if total == 40 and header[6] in (IP_HOP_BY_HOP, IP_TCP):  # a jumbogram, or offload
        total = p.left + p.cut
    p.ip_version, p.proto, p.ttl, p.ip_length = 6, header[6], header[7], total
    memcpy(&p.src_high, header + 8, 8)
    memcpy(&p.src_low, header + 16, 8)
    memcpy(&p.dst_high, header + 24, 8)
    memcpy(&p.dst_low, header + 32, 8)
    p.found |= IP | PROTO
    end_after(p, total)
    return skip(p, 40)


cdef inline void ip(Packet* p) noexcept nogil:
    cdef bint more = False
    if not has(p, 20):
        return
    if p.at[0] >> 4 == 4:
        more = ipv4(p)
    elif p.at[0] >> 4 == 6:
        more = has(p, 40) and ipv6(p)
    else:
        p.found |= DAMAGED
    if more and skip_extensions(p):
        transport(p)


cdef inline bint plain_packet(Packet* p) noexcept nogil:
    """A short cut for most traffic: whole TCP or UDP headers, in IPv4 with no options, in Ethernet.

    It gives what the general path would. Which protocol comes next cannot be predicted, so it
    computes where that path would branch, and takes less than half the time.
    """
    cdef const uint8_t* frame = p.at
    if p.left < 54 or read32(frame + 12, False) & 0xFFFFFF != 0x450008:
        return False
    cdef Py_ssize_t is_tcp = frame[23] == IP_TCP, total = net16(frame + 16)
    cdef Py_ssize_t headers = 28 + (-is_tcp & ((frame[46] >> 4) * 4 - 8))
    if not (
        (is_tcp | (frame[23] == IP_UDP))
        & ((net16(frame + 20) & 0x3FFF) == 0)
        & (headers >= 28 + 12 * is_tcp)
        & (headers <= total)
        & (14 + total <= p.left + p.cut)
    ):
        return False
    p.found = IP | PROTO | PORTS | PAYLOAD | (-is_tcp & (TCP | TCP_WINDOW))
    p.src_high = p.dst_high = p.vlan = p.icmp_type = p.icmp_code = 0
    p.ip_version, p.ttl, p.proto, p.ip_length = 4, frame[22], frame[23], total
    p.src_low = mapped(frame + 26)
    p.dst_low = mapped(frame + 30)
    p.src_port, p.dst_port = net16(frame + 34), net16(frame + 36)
    p.tcp_seq, p.tcp_ack = -is_tcp & net32(frame + 38), -is_tcp & net32(frame + 42)
    p.tcp_flags = -is_tcp & net16(frame + 46) & 0x0FFF
    p.tcp_window, p.ip_id = -is_tcp & net16(frame + 48), net16(frame + 18)
    p.payload_length = total - headers
    p.at, p.left = frame + 14 + headers, max(min(p.left - 14, total) - headers, 0)
    p.cut = p.payload_length - p.left
    return True
