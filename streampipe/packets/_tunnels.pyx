"""Goes from an IP packet to the one that it carries, and counts those that it may not open."""

from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy

from streampipe.packets cimport _tunnel_headers as headers
from streampipe.packets._ethertypes cimport MPLS
from streampipe.packets._ip cimport IP_UDP, ip
from streampipe.packets._links cimport reach_ip
from streampipe.packets._packet cimport (
    ANY_IP,
    DAMAGED,
    END,
    ETHERNET,
    IP,
    IP_PROTOCOL,
    NESTED_TOO_DEEP,
    OTHER_BODY,
    PAYLOAD,
    TUNNEL,
    TUNNEL_ID,
    UNOPENED,
    VNI,
    Layer,
    Packet,
    after,
    forget,
)

cdef enum:
    MAX_DEPTH = 4
    FIRST_USER_PORT = 1024
    OF_TUNNEL = TUNNEL | TUNNEL_ID | VNI


cdef class Carriers:
    """Which tunnel each IP protocol and UDP port carries, and which tunnels are opened."""

    def add_protocol(self, uint8_t protocol, Tunnel tunnel):
        self.by_protocol[protocol] = tunnel

    def add_port(self, uint16_t port, Tunnel tunnel, bint two_way):
        """The replies of a `two_way` tunnel come from the port, where others go to it."""
        self.by_port[port] = tunnel
        self.two_way |= two_way << <int>tunnel

    def open(self, Tunnel tunnel):
        self.opened |= 1 << <int>tunnel


cdef inline Layer after_header(Packet* p, uint8_t tunnel) noexcept nogil:
    if tunnel == IP_IN_IP:
        return ANY_IP
    if tunnel == ETHERNET_IN_IP:
        return ETHERNET
    if tunnel == ETHERIP:
        return after(p, 2, ETHERNET)
    if tunnel == GRE:
        return headers.gre(p)
    if tunnel == MPLS_IN_IP:
        return MPLS
    if tunnel == VXLAN:
        return headers.vxlan(p)
    if tunnel == VXLAN_GPE:
        return headers.vxlan_gpe(p)
    if tunnel == GENEVE:
        return headers.geneve(p)
    if tunnel == GTP_U:
        return headers.gtp_u(p)
    if tunnel == L2TP:
        return headers.l2tp(p)
    if tunnel == L2TP_IN_IP:
        return headers.l2tp_session(p)
    if tunnel == CAPWAP:
        return headers.capwap(p)
    if tunnel == TZSP:
        return headers.tzsp(p)
    if tunnel == HP_ERM:
        return after(p, 12, ETHERNET)
    if tunnel == JUNIPER_MIRROR:
        return headers.juniper_mirror(p)
    if tunnel == LISP:
        return headers.lisp(p)
    if tunnel == TEREDO:
        return headers.teredo(p)
    if tunnel == AYIYA:
        return headers.ayiya(p)
    if tunnel == AMT:
        return headers.amt(p)
    return END


cdef void look_inside(Packet* p, Carriers carriers) noexcept nogil:
    """Change `p` into the innermost IP packet that the opened tunnels lead to."""
    cdef Packet inner
    cdef uint8_t tunnel
    cdef Layer carried
    cdef int depth
    for depth in range(MAX_DEPTH + 1):
        tunnel = tunnel_of(p, carriers)
        if tunnel == NO_TUNNEL:
            if p.found & OTHER_BODY and not is_known(p.proto):
                p.unread = IP_PROTOCOL | p.proto
            return
        begin_inner(&inner, p)
        carried = after_header(&inner, tunnel)
        if carried == END:
            p.found |= inner.found & DAMAGED if p.found & OTHER_BODY else 0
            return
        if reach_ip(&inner, carried):
            ip(&inner)
        if is_service(p) and not (inner.found & IP and tunnel in (VXLAN, GENEVE, GTP_U)):
            return
        if not carriers.opened >> tunnel & 1:
            if inner.found & IP:
                p.unread = UNOPENED | tunnel
            elif p.found & OTHER_BODY:
                p.unread = inner.unread
            return
        if depth == MAX_DEPTH:
            p.unread = NESTED_TOO_DEEP
            return
        if not inner.found & IP:
            stay_outside(p, &inner)
            return
        p[0] = inner


cdef inline uint8_t tunnel_of(const Packet* p, Carriers carriers) noexcept nogil:
    if p.found & OTHER_BODY:
        return carriers.by_protocol[p.proto]
    if not p.found & PAYLOAD or p.proto != IP_UDP:
        return NO_TUNNEL
    cdef uint8_t replying = carriers.by_port[p.src_port]
    return carriers.by_port[p.dst_port] or (replying if carriers.two_way >> replying & 1 else 0)


cdef inline bint is_service(const Packet* p) noexcept nogil:
    """A client of DNS or NTP may have happened to choose a tunnel's port."""
    return p.found & PAYLOAD and min(p.src_port, p.dst_port) < FIRST_USER_PORT


cdef inline bint is_known(uint8_t protocol) noexcept nogil:
    """IGMP, RSVP, none, EIGRP, OSPF, PIM and VRRP hide no traffic. The rest give ports."""
    return protocol in (2, 46, 59, 88, 89, 103, 112, 33, 132, 136)


cdef inline void begin_inner(Packet* inner, const Packet* p) noexcept nogil:
    """It keeps the ends of the outermost tunnel, and the numbers of any until it has its own."""
    forget(inner)
    inner.at, inner.left = p.at, p.left
    inner.cut = p.cut + (0xFFFF if p.more_fragments else 0)
    copy_tunnel(inner, p)
    if not p.found & TUNNEL:
        inner.found |= TUNNEL
        inner.outer_src[0], inner.outer_src[1] = p.src_high, p.src_low
        inner.outer_dst[0], inner.outer_dst[1] = p.dst_high, p.dst_low


cdef inline void stay_outside(Packet* p, const Packet* inner) noexcept nogil:
    """What is inside has no IP header to show, as with ARP, so the outer one stands for it."""
    copy_tunnel(p, inner)
    p.found |= inner.found & DAMAGED
    p.unread = inner.unread


cdef inline void copy_tunnel(Packet* to, const Packet* source) noexcept nogil:
    to.found |= source.found & OF_TUNNEL
    to.tunnel_id, to.vni = source.tunnel_id, source.vni
    memcpy(to.outer_src, source.outer_src, 16)
    memcpy(to.outer_dst, source.outer_dst, 16)
