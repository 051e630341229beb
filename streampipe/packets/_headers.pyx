"""Decodes a batch of frames into arrays, one for each column that is wanted."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streampipe.batch._prefetch cimport prefetch
from streampipe.packets._ip cimport IP_UDP, ip, plain_packet
from streampipe.packets._links cimport reach_ip
from streampipe.packets._packet cimport (
    LATER_FRAGMENT,
    LINK_TYPE,
    OTHER_BODY,
    PAYLOAD,
    UNREAD,
    Packet,
    forget,
)
from streampipe.packets._tunnels cimport Carriers, look_inside

# The columns that a plain packet never has.
cdef struct Rare:
    uint32_t* fragment_id
    uint16_t* fragment_offset
    uint8_t* more_fragments
    uint32_t* tunnel_id
    uint32_t* vni
    uint64_t* outer_src
    uint64_t* outer_dst


cdef inline void write_rare(const Rare* to, Py_ssize_t i, const Packet* p) noexcept nogil:
    if to.fragment_id:
        to.fragment_id[i] = p.fragment_id
    if to.fragment_offset:
        to.fragment_offset[i] = p.fragment_offset
    if to.more_fragments:
        to.more_fragments[i] = p.more_fragments
    if to.tunnel_id:
        to.tunnel_id[i] = p.tunnel_id
    if to.vni:
        to.vni[i] = p.vni
    if to.outer_src:
        memcpy(to.outer_src + 2 * i, p.outer_src, 16)
    if to.outer_dst:
        memcpy(to.outer_dst + 2 * i, p.outer_dst, 16)


cdef inline bint on_tunnel_port(const Packet* p, const uint8_t* by_port) noexcept nogil:
    """With no branch, as in `plain_packet`."""
    cdef uint16_t if_udp = -(p.proto == IP_UDP)
    return by_port[p.src_port & if_udp] | by_port[p.dst_port & if_udp]


cdef inline void decode_any(Packet* p, uint16_t link, Carriers carriers) noexcept nogil:
    forget(p)
    if reach_ip(p, LINK_TYPE | link):
        ip(p)
        if p.found & OTHER_BODY or on_tunnel_port(p, carriers.by_port):
            look_inside(p, carriers)


cdef inline void point_at(
    Packet* p,
    const uint8_t* data,
    Py_ssize_t size,
    Py_ssize_t start,
    Py_ssize_t captured,
    Py_ssize_t length,
) noexcept nogil:
    p.at, p.left, p.cut = data, 0, 0
    if start + captured <= size:
        p.at, p.left, p.cut = data + start, captured, max(length - captured, 0)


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
    Carriers carriers not None=Carriers(),
):
    """Fill the arrays in `columns`. Returns what was found in every packet, and in any.

    `body` gets the offset and the size of a TCP or UDP payload, or of a later fragment's bytes.
    `unread` gets the layer that was not understood. It and the `Rare` arrays are written only
    for some packets.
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
    cdef uint16_t* tcp_window = <uint16_t*>place(columns, "tcp_window", n, 2)
    cdef uint16_t* ip_id = <uint16_t*>place(columns, "ip_id", n, 2)
    cdef uint8_t* icmp_type = <uint8_t*>place(columns, "icmp_type", n, 1)
    cdef uint8_t* icmp_code = <uint8_t*>place(columns, "icmp_code", n, 1)
    cdef uint32_t* payload_length = <uint32_t*>place(columns, "payload_length", n, 4)
    cdef uint64_t* body = <uint64_t*>place(columns, "body", n, 8)
    cdef uint32_t* unread = <uint32_t*>place(columns, "unread", n, 4)
    cdef Rare rare = Rare(
        <uint32_t*>place(columns, "fragment_id", n, 4),
        <uint16_t*>place(columns, "fragment_offset", n, 2),
        <uint8_t*>place(columns, "more_fragments", n, 1),
        <uint32_t*>place(columns, "tunnel_id", n, 4),
        <uint32_t*>place(columns, "vni", n, 4),
        <uint64_t*>place(columns, "outer_src", n, 16),
        <uint64_t*>place(columns, "outer_dst", n, 16),
    )
    cdef const uint8_t* by_port = carriers.by_port
    cdef bint transport_wanted = proto or src_port or dst_port or tcp_flags or ip_length or (
        tcp_seq or tcp_ack or tcp_window or ip_id or icmp_type or icmp_code or payload_length
    ) or body
    cdef uint16_t in_every = 0xFFFF, in_any = 0
    cdef const uint8_t* first = &data[0] if size else NULL
    cdef Packet p, other  # only `other` is passed out of this module, so `p` stays in registers
    with nogil:
        for i in range(n):
            point_at(&p, first, size, start[i], captured[i], length[i])
            prefetch(p.at + 2048)
            if link[i] != 1 or not plain_packet(&p) or on_tunnel_port(&p, by_port):
                point_at(&other, first, size, start[i], captured[i], length[i])
                decode_any(&other, link[i], carriers)
                write_rare(&rare, i, &other)
                if other.unread and unread:
                    other.found |= UNREAD
                    unread[i] = other.unread
                p = other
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
            if tcp_window:
                tcp_window[i] = p.tcp_window
            if ip_id:
                ip_id[i] = p.ip_id
            if icmp_type:
                icmp_type[i] = p.icmp_type
            if icmp_code:
                icmp_code[i] = p.icmp_code
            if payload_length:
                payload_length[i] = p.payload_length
            if body:
                body[i] = 0
                if p.found & (PAYLOAD | LATER_FRAGMENT):
                    body[i] = <uint64_t>(p.at - first) << 32 | p.left
    return in_every, in_any
