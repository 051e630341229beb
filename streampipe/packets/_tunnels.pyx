"""Finds the frame inside a tunnel: IP in IP, GRE (RFC 2784, 2890) and VXLAN (RFC 7348)."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from streampipe.packets._wire cimport net16, net32

cdef enum:
    LINK_ETHERNET = 1
    LINK_RAW = 101

cdef enum:
    IP_IPV4 = 4
    IP_UDP = 17
    IP_IPV6 = 41
    IP_GRE = 47

cdef enum:
    GRE_CHECKSUM = 0x8000
    GRE_ROUTING = 0x4000
    GRE_KEY = 0x2000
    GRE_SEQUENCE = 0x1000
    GRE_VERSION = 0x0007

cdef enum:
    ETHER_IPV4 = 0x0800
    ETHER_ERSPAN_3 = 0x22EB
    ETHER_BRIDGED = 0x6558
    ETHER_IPV6 = 0x86DD
    ETHER_ERSPAN = 0x88BE

cdef struct Inner:
    Py_ssize_t offset
    uint16_t link  # or 0 if there is no frame
    int64_t id  # or -1


cdef inline void find_in_gre(const uint8_t* body, Py_ssize_t size, Inner* inner) noexcept nogil:
    if size < 24:  # a header and an IP packet take more, and every read below is within it
        return
    cdef uint16_t flags = net16(body), kind = net16(body + 2)
    if flags & (GRE_ROUTING | GRE_VERSION):
        return
    inner.offset = 8 if flags & GRE_CHECKSUM else 4
    if flags & GRE_KEY:
        inner.id, inner.offset = net32(body + inner.offset), inner.offset + 4
    if flags & GRE_SEQUENCE:
        inner.offset += 4
    if kind == ETHER_IPV4 or kind == ETHER_IPV6:
        inner.link = LINK_RAW
    elif kind == ETHER_BRIDGED or (kind == ETHER_ERSPAN and not flags & GRE_SEQUENCE):
        inner.link = LINK_ETHERNET
    elif (kind == ETHER_ERSPAN or kind == ETHER_ERSPAN_3) and inner.offset + 12 <= size:
        inner.link, inner.id = LINK_ETHERNET, net16(body + inner.offset + 2) & 0x03FF
        if kind == ETHER_ERSPAN:
            inner.offset += 8
        else:  # its last bit says that a header of the platform's own follows
            inner.offset += 20 if body[inner.offset + 11] & 1 else 12


def enter(
    const uint8_t[::1] data,
    const uint64_t[::1] bodies,
    const uint8_t[::1] proto,
    const uint16_t[::1] dst_port,
    bint ip_in_ip,
    bint gre,
    const uint8_t[::1] vxlan_ports,
    uint32_t[::1] start,
    uint32_t[::1] captured,
    uint32_t[::1] length,
    uint16_t[::1] link,
    int64_t[::1] tunnel_id,
):
    """Change each frame that is a tunnel into the frame inside it. Returns how many were."""
    cdef Py_ssize_t i, at, size, entered = 0
    cdef Inner inner
    columns = [proto, dst_port, start, captured, length, link, tunnel_id]
    if len(vxlan_ports) != 1 << 16 or {len(each) for each in columns} != {len(bodies)}:
        raise ValueError("an array has the wrong size")
    with nogil:
        for i in range(bodies.shape[0]):
            at, size, inner = bodies[i] >> 32, bodies[i] & 0xFFFFFFFFU, Inner(0, 0, -1)
            if not at or at + size > data.shape[0]:
                continue
            if proto[i] == IP_UDP and vxlan_ports[dst_port[i]] and size >= 8 and data[at] & 0x08:
                inner = Inner(8, LINK_ETHERNET, net32(&data[at + 4]) >> 8)
            elif proto[i] == IP_GRE and gre:
                find_in_gre(&data[0] + at, size, &inner)
            elif (proto[i] == IP_IPV4 or proto[i] == IP_IPV6) and ip_in_ip:
                inner.link = LINK_RAW
            # A tunnel that was captured too briefly to show what is inside stays as it is.
            if not inner.link or size < inner.offset + (20 if inner.link == LINK_RAW else 34):
                continue
            length[i] = max(length[i], captured[i]) - (at + inner.offset - start[i])
            start[i], captured[i], link[i] = at + inner.offset, size - inner.offset, inner.link
            if inner.id >= 0:
                tunnel_id[i] = inner.id
            entered += 1
    return entered
