"""Decodes link, IP and transport headers. No byte is read before `has` says that it is there."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streampipe.batch._prefetch cimport prefetch
from streampipe.packets._wire cimport net16, net32, read32


# What was found in a packet. decoder.py turns these into masks of missing values.
cpdef enum Found:
    VLAN = 1
    IP = 2
    PROTO = 4
    PORTS = 8
    TCP = 16
    ICMP = 32
    PAYLOAD = 64
    DAMAGED = 128
    UNKNOWN_LINK = 256
    OTHER_BODY = 512  # the IP headers are behind, and what follows is none of the above

cdef enum:
    LINK_NULL = 0
    LINK_ETHERNET = 1
    LINK_PPP = 9
    LINK_RAW_BSD = 12
    LINK_RAW_OPENBSD = 14
    LINK_PPP_HDLC = 50
    LINK_RAW = 101
    LINK_CISCO_HDLC = 104
    LINK_LOOP = 108
    LINK_SLL = 113
    LINK_IPV4 = 228
    LINK_IPV6 = 229
    LINK_SLL2 = 276
    LINK_DAMAGED = 0xFFFF

cdef enum:
    ETHER_MAX_LENGTH = 1500  # up to here the type field is a length
    ETHER_IPV4 = 0x0800
    ETHER_VLAN = 0x8100
    ETHER_IPV6 = 0x86DD
    ETHER_MPLS = 0x8847
    ETHER_MPLS_MULTICAST = 0x8848
    ETHER_PPPOE = 0x8864
    ETHER_QINQ = 0x88A8
    ETHER_QINQ_OLD = 0x9100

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

cdef uint64_t IPV4_MAPPED = 0xFFFF0000  # the bytes 00 00 ff ff, as a little-endian word

cdef struct Packet:
    const uint8_t* at  # the next header
    Py_ssize_t left  # captured bytes from `at`
    Py_ssize_t cut  # bytes that the snap length took from the end
    uint16_t found, vlan, src_port, dst_port, tcp_flags
    uint8_t ip_version, proto, ttl, icmp_type, icmp_code
    uint32_t ip_length, tcp_seq, tcp_ack, payload_length
    # Side by side, the halves of an address would be written apart and read as one, which stalls.
    uint64_t src_high, dst_high, src_low, dst_low


cdef inline bint has(Packet* p, Py_ssize_t size) noexcept nogil:
    """Whether `size` bytes follow. If the wire had too few as well, the packet is damaged."""
    if p.left >= size:
        return True
    if p.left + p.cut < size:
        p.found |= DAMAGED
    return False


cdef inline bint skip(Packet* p, Py_ssize_t size) noexcept nogil:
    if not has(p, size):
        return False
    p.at += size
    p.left -= size
    return True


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
    cdef bint later_fragment
    while p.proto == IP_AUTHENTICATION or (
        p.ip_version == 6
        and p.proto in (IP_HOP_BY_HOP, IP_ROUTING, IP_FRAGMENT, IP_DESTINATION_OPTIONS)
    ):
        if not has(p, 8):
            p.found &= ~PROTO
            return False
        later_fragment = p.proto == IP_FRAGMENT and net16(p.at + 2) & 0xFFF8
        if p.proto == IP_FRAGMENT:
            size = 8
        elif p.proto == IP_AUTHENTICATION:
            size = (p.at[1] + 2) * 4
        else:
            size = (p.at[1] + 1) * 8
        p.proto = p.at[0]
        if later_fragment or not skip(p, size):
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
    p.src_low = IPV4_MAPPED | <uint64_t>read32(header + 12, False) << 32
    p.dst_low = IPV4_MAPPED | <uint64_t>read32(header + 16, False) << 32
    p.found |= IP | PROTO
    end_after(p, total)
    return not net16(header + 6) & 0x1FFF and skip(p, header_size)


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


cdef inline uint16_t type_at(Packet* p, Py_ssize_t offset, Py_ssize_t size) noexcept nogil:
    """Step over a header of `size` bytes and return its type field, or 0 if it is cut."""
    cdef const uint8_t* header = p.at
    return net16(header + offset) if skip(p, size) else 0


cdef inline uint16_t after_ppp(Packet* p) noexcept nogil:
    cdef uint16_t protocol
    if p.left >= 1 and p.at[0] & 1:  # compressed to one byte
        protocol = p.at[0]
        skip(p, 1)
    else:
        protocol = type_at(p, 0, 2)
    if protocol == 0x0281:
        return ETHER_MPLS
    return ETHER_IPV4 if protocol == 0x0021 or protocol == 0x0057 else 0


cdef inline bint reach_ip(Packet* p, uint16_t ether_type) noexcept nogil:
    """Step over tags and labels. Each turn takes bytes, so the loop ends."""
    while ether_type != ETHER_IPV4 and ether_type != ETHER_IPV6:
        if ether_type in (ETHER_VLAN, ETHER_QINQ, ETHER_QINQ_OLD):
            if not p.found & VLAN and has(p, 2):
                p.vlan = net16(p.at) & 0x0FFF
                p.found |= VLAN
            ether_type = type_at(p, 2, 4)
        elif ether_type == ETHER_MPLS or ether_type == ETHER_MPLS_MULTICAST:
            if not has(p, 4):
                return False
            if type_at(p, 2, 4) & 0x0100:  # the bottom of the stack does not say what follows
                return p.left > 0 and p.at[0] >> 4 in (4, 6)
        elif ether_type == ETHER_PPPOE:
            ether_type = after_ppp(p) if skip(p, 6) else 0
        elif 0 < ether_type <= ETHER_MAX_LENGTH and p.left >= 8 and net32(p.at) == 0xAAAA0300U:
            # LLC with SNAP. Only the organisation code 0 is followed by an Ethernet type.
            ether_type = 0 if net16(p.at + 4) else type_at(p, 6, 8)
        else:
            return False
    return True


cdef inline uint16_t after_link(Packet* p, uint16_t link) noexcept nogil:
    """The Ethernet type of what follows the link header, or 0. `ip` tells the two IPs apart."""
    cdef uint32_t family
    if link == LINK_ETHERNET:
        return type_at(p, 12, 14)
    if link == LINK_SLL:
        return type_at(p, 14, 16)
    if link == LINK_SLL2:
        return type_at(p, 0, 20)
    if link in (LINK_RAW, LINK_RAW_BSD, LINK_RAW_OPENBSD, LINK_IPV4, LINK_IPV6):
        return ETHER_IPV4
    if link == LINK_NULL or link == LINK_LOOP:
        # The address family is in the writer's byte order, and IPv6's number differs by system.
        if p.left >= 4 and net16(p.at) and net16(p.at + 2):  # some write an Ethernet type there
            return type_at(p, 2, 4)
        family = p.at[0] | p.at[3] if has(p, 4) else 0
        return ETHER_IPV4 if family in (2, 10, 23, 24, 28, 30) and skip(p, 4) else 0
    if link == LINK_PPP or link == LINK_PPP_HDLC:
        if p.left >= 2 and net16(p.at) == 0xFF03:
            skip(p, 2)
        return after_ppp(p)
    if link == LINK_CISCO_HDLC:
        return type_at(p, 2, 4)
    p.found |= DAMAGED if link == LINK_DAMAGED else UNKNOWN_LINK
    return 0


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
        & ((net16(frame + 20) & 0x1FFF) == 0)
        & (headers >= 28 + 12 * is_tcp)
        & (headers <= total)
        & (14 + total <= p.left + p.cut)
    ):
        return False
    p.found = IP | PROTO | PORTS | PAYLOAD | (-is_tcp & TCP)
    p.src_high = p.dst_high = p.vlan = p.icmp_type = p.icmp_code = 0
    p.ip_version, p.ttl, p.proto, p.ip_length = 4, frame[22], frame[23], total
    p.src_low = IPV4_MAPPED | <uint64_t>read32(frame + 26, False) << 32
    p.dst_low = IPV4_MAPPED | <uint64_t>read32(frame + 30, False) << 32
    p.src_port, p.dst_port = net16(frame + 34), net16(frame + 36)
    p.tcp_seq, p.tcp_ack = -is_tcp & net32(frame + 38), -is_tcp & net32(frame + 42)
    p.tcp_flags = -is_tcp & net16(frame + 46) & 0x0FFF
    p.payload_length = total - headers
    p.at, p.left = frame + 42, min(p.left - 42, total - 28)  # read only for UDP
    return True


cdef inline void forget(Packet* p) noexcept nogil:
    """Clear what the last packet left, so that a missing value's filler is always the same."""
    memset(&p.found, 0, <char*>(p + 1) - <char*>&p.found)


cdef void* place(dict columns, str name, Py_ssize_t count, Py_ssize_t width) except? NULL:
    """Where a column's values go, or NULL if it is not wanted."""
    if name not in columns:
        return NULL
    cdef uint8_t[::1] raw = columns[name].view("u1")
    if raw.shape[0] != count * width:
        raise ValueError(f"the array for {name} has the wrong size")
    return &raw[0]


def decode(
    const uint8_t[::1] data,
    const uint32_t[::1] start,
    const uint32_t[::1] captured,
    const uint32_t[::1] length,
    const uint16_t[::1] link,
    uint16_t[::1] found,
    dict columns,
):
    """Fill the arrays in `columns`. Returns what was found in every packet, and in any.

    `body` gets the offset and the size of a UDP payload, or of a protocol that is not decoded.
    """
    cdef Py_ssize_t i, n = start.shape[0], size = data.shape[0]
    cdef uint16_t* vlan = <uint16_t*>place(columns, "vlan", n, 2)
    cdef uint8_t* ip_version = <uint8_t*>place(columns, "ip_version", n, 1)
    cdef uint64_t* src = <uint64_t*>place(columns, "src", n, 16)
    cdef uint64_t* dst = <uint64_t*>place(columns, "dst", n, 16)
    cdef uint8_t* proto = <uint8_t*>place(columns, "proto", n, 1)
    cdef uint8_t* ttl = <uint8_t*>place(columns, "ttl", n, 1)
    cdef uint16_t* src_port = <uint16_t*>place(columns, "src_port", n, 2)
    cdef uint16_t* dst_port = <uint16_t*>place(columns, "dst_port", n, 2)
    cdef uint16_t* tcp_flags = <uint16_t*>place(columns, "tcp_flags", n, 2)
    cdef uint32_t* ip_length = <uint32_t*>place(columns, "ip_length", n, 4)
    cdef uint32_t* tcp_seq = <uint32_t*>place(columns, "tcp_seq", n, 4)
    cdef uint32_t* tcp_ack = <uint32_t*>place(columns, "tcp_ack", n, 4)
    cdef uint8_t* icmp_type = <uint8_t*>place(columns, "icmp_type", n, 1)
    cdef uint8_t* icmp_code = <uint8_t*>place(columns, "icmp_code", n, 1)
    cdef uint32_t* payload_length = <uint32_t*>place(columns, "payload_length", n, 4)
    cdef uint64_t* body = <uint64_t*>place(columns, "body", n, 8)
    cdef bint transport_wanted = proto or src_port or dst_port or tcp_flags or ip_length or (
        tcp_seq or tcp_ack or icmp_type or icmp_code or payload_length or body
    )
    cdef uint16_t in_every = 0xFFFF, in_any = 0
    cdef Packet p
    p.at = &data[0] if size else NULL
    with nogil:
        for i in range(n):
            p.left = p.cut = 0
            if <Py_ssize_t>start[i] + captured[i] <= size:
                p.at, p.left = &data[0] + start[i], captured[i]
                p.cut = max(<Py_ssize_t>length[i] - p.left, 0)
                prefetch(p.at + 2048)
            if not (link[i] == LINK_ETHERNET and plain_packet(&p)):
                forget(&p)
                if reach_ip(&p, after_link(&p, link[i])):
                    ip(&p)
            found[i] = p.found
            in_every &= p.found
            in_any |= p.found
            if src:
                src[2 * i], src[2 * i + 1] = p.src_high, p.src_low
            if dst:
                dst[2 * i], dst[2 * i + 1] = p.dst_high, p.dst_low
            if vlan:
                vlan[i] = p.vlan
            if ip_version:
                ip_version[i] = p.ip_version
            if ttl:
                ttl[i] = p.ttl
            if not transport_wanted:
                continue
            if proto:
                proto[i] = p.proto
            if src_port:
                src_port[i] = p.src_port
            if dst_port:
                dst_port[i] = p.dst_port
            if tcp_flags:
                tcp_flags[i] = p.tcp_flags
            if ip_length:
                ip_length[i] = p.ip_length
            if tcp_seq:
                tcp_seq[i] = p.tcp_seq
            if tcp_ack:
                tcp_ack[i] = p.tcp_ack
            if icmp_type:
                icmp_type[i] = p.icmp_type
            if icmp_code:
                icmp_code[i] = p.icmp_code
            if payload_length:
                payload_length[i] = p.payload_length
            if body:
                body[i] = 0
                if p.found & OTHER_BODY or (p.found & PAYLOAD and p.proto == IP_UDP):
                    body[i] = <uint64_t>(p.at - &data[0]) << 32 | p.left
    return in_every, in_any


def copy_spans(const uint8_t[::1] data, const uint64_t[::1] spans):
    """The bytes of each span that `decode` gave, or None where it gave 0."""
    cdef Py_ssize_t i, start, size
    cdef list copies = [None] * spans.shape[0]
    for i in range(spans.shape[0]):
        start, size = spans[i] >> 32, spans[i] & 0xFFFFFFFFU
        if start and start + size <= data.shape[0]:
            copies[i] = PyBytes_FromStringAndSize(<const char*>&data[0] + start, size)
    return copies
