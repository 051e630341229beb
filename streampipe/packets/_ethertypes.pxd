# What lies between a link's header and IP: tags, labels and fabrics.
# Each function steps over one header and returns the layer that follows it.

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from streampipe.packets._packet cimport (
    ANY_IP,
    ENCRYPTED_MACSEC,
    END,
    ETHERNET,
    LLC,
    LLC_SAP,
    PPP,
    PPP_PROTOCOL,
    UNKNOWN_MPLS_PAYLOAD,
    UNKNOWN_PAYLOAD,
    VLAN,
    Layer,
    Packet,
    after,
    behind,
    damaged,
    has,
    skip,
    type_at,
)
from streampipe.packets._wire cimport net16, net32

cdef enum:
    MAX_LENGTH = 1500  # up to here the type field is a length
    IPV6 = 0x86DD
    MPLS = 0x8847
    PPPOE = 0x8864
    NSH = 0x894F


cdef inline Layer after_ethertype(Packet* p, Layer ethertype) noexcept nogil:
    """`ethertype` itself if it is not known."""
    if ethertype in (0x8100, 0x88A8, 0x9100, 0x9200, 0x9300):
        return vlan(p)
    if ethertype == MPLS or ethertype == 0x8848:
        return mpls(p)
    if ethertype == PPPOE:
        return after(p, 6, PPP)
    if ethertype == 0x880B:
        return PPP
    if ethertype == 0x6558:  # transparent bridging
        return ETHERNET
    if ethertype <= MAX_LENGTH or ethertype == 0x8870:  # the latter is for jumbo frames
        return LLC
    if ethertype in (0x8926, 0x892F, 0xF1C1):  # VN-Tag, HSR, and 802.1CB's redundancy tag
        return type_at(p, 4, 6)
    if ethertype in (0x893F, 0x8909):  # 802.1BR's E-Tag, and Cisco TrustSec
        return type_at(p, 6, 8)
    if ethertype == 0x88DE:  # VMware Lab Manager
        return type_at(p, 22, 24)
    if ethertype == 0x8903:  # FabricPath
        return after(p, 2, ETHERNET)
    if ethertype == 0x88E7:  # provider backbone bridging
        return after(p, 4, ETHERNET)
    if ethertype == 0x22F3:
        return trill(p)
    if ethertype == NSH:
        return service_header(p)
    if ethertype == 0x88E5:
        return macsec(p)
    if ethertype == 0xD28B:
        return arista_timestamp(p)
    if ethertype == 0x22E5:
        return gigamon(p)
    return <Layer>END if is_control(ethertype) else ethertype


cdef inline bint is_control(Layer ethertype) noexcept nogil:
    return ethertype in (
        0x0806,  # ARP
        0x0842,  # Wake-on-LAN
        0x2000,  # CDP, in GRE
        0x22F4,  # IS-IS
        0x6002,  # the console announcements that routers still send
        0x8035,  # RARP
        0x8808,  # pause frames
        0x8809,  # LACP
        0x8863,  # PPPoE discovery
        0x888E,  # 802.1X
        0x88CC,  # LLDP
        0x88F5,  # MVRP
        0x88F7,  # PTP
        0x8902,  # connectivity fault management
        0x9000,  # keep-alives
    )


cdef inline Layer vlan(Packet* p) noexcept nogil:
    if not p.found & VLAN and has(p, 2):
        p.vlan = net16(p.at) & 0x0FFF
        p.found |= VLAN
    return type_at(p, 2, 4)


cdef inline bint looks_like_ethernet(const Packet* p, Py_ssize_t offset) noexcept nogil:
    """For the headers that do not say what they carry."""
    if p.left < offset + 15:
        return False
    cdef uint16_t ethertype = net16(p.at + offset + 12)
    if ethertype == ANY_IP or ethertype == IPV6:
        return p.at[offset + 14] >> 4 == (4 if ethertype == ANY_IP else 6)
    return ethertype in (0x8100, 0x88A8, MPLS, PPPOE) or is_control(ethertype)


cdef inline Layer mpls(Packet* p) noexcept nogil:
    """The bottom of the stack does not say what follows, so it is guessed (RFC 4928, 4448)."""
    cdef bint bottom = False
    while not bottom:
        if not skip(p, 4):
            return END
        bottom = behind(p, 2) & 1
    if not p.left:
        return END
    cdef uint8_t first = p.at[0] >> 4
    if first == 0 and looks_like_ethernet(p, 4):
        return after(p, 4, ETHERNET)  # after a control word
    if (first == 4 or first == 6) and (fills_frame(p) or not looks_like_ethernet(p, 0)):
        return ANY_IP
    if looks_like_ethernet(p, 0):
        return ETHERNET
    return <Layer>END if first == 1 else <Layer>UNKNOWN_MPLS_PAYLOAD  # 1 is a control channel


cdef inline bint fills_frame(const Packet* p) noexcept nogil:
    """Whether an IP packet's length leaves room for no more than padding and a trailer."""
    if p.left < 6:
        return True
    cdef Py_ssize_t total = net16(p.at + 2) if p.at[0] >> 4 == 4 else 40 + net16(p.at + 4)
    return 0 <= p.left + p.cut - total <= 32


cdef inline Layer trill(Packet* p) noexcept nogil:
    """RFC 6325."""
    return after(p, 6 + (net16(p.at) >> 6 & 0x1F) * 4, ETHERNET) if has(p, 2) else <Layer>END


cdef inline Layer next_protocol(uint8_t number) noexcept nogil:
    """The numbers that NSH and VXLAN-GPE share."""
    if number == 1 or number == 2:
        return ANY_IP
    if number == 3:
        return ETHERNET
    if number == 4:
        return NSH
    return <Layer>MPLS if number == 5 else <Layer>UNKNOWN_PAYLOAD


cdef inline Layer service_header(Packet* p) noexcept nogil:
    """RFC 8300."""
    if not has(p, 4):
        return END
    cdef Py_ssize_t size = (p.at[1] & 0x3F) * 4
    return after(p, size, next_protocol(p.at[3])) if size >= 8 else damaged(p)


cdef inline Layer macsec(Packet* p) noexcept nogil:
    """A frame that is only signed can be read."""
    if not has(p, 1):
        return END
    if p.at[0] & 0x0C:
        return ENCRYPTED_MACSEC
    return type_at(p, 14, 16) if p.at[0] & 0x20 else type_at(p, 6, 8)


cdef inline Layer arista_timestamp(Packet* p) noexcept nogil:
    if not has(p, 4):
        return END
    if net16(p.at) != 1:
        return UNKNOWN_PAYLOAD
    return type_at(p, 10, 12) if p.at[3] == 0x20 else type_at(p, 12, 14)  # of 48 or 64 bits


cdef inline Layer gigamon(Packet* p) noexcept nogil:
    return type_at(p, p.at[0], p.at[0] + 2) if has(p, 1) else <Layer>END


cdef inline Layer llc(Packet* p) noexcept nogil:
    if not has(p, 3):
        return END
    if p.at[0] == 0xAA and p.at[2] == 0x03:
        return snap(p) if skip(p, 3) else <Layer>END
    if p.at[0] == 0x06 and p.at[2] == 0x03:
        return after(p, 3, ANY_IP)
    if p.at[0] in (0x00, 0x42, 0xFE):  # tests, spanning tree and IS-IS
        return END
    return LLC_SAP | p.at[0]


cdef inline Layer snap(Packet* p) noexcept nogil:
    if not has(p, 5):
        return END
    cdef uint32_t organisation = net32(p.at) >> 8
    if organisation == 0 or organisation == 0xF8:
        return type_at(p, 3, 5)
    if organisation == 0x0080C2 and net16(p.at + 3) in (1, 7):  # bridged, as on DSL (RFC 2684)
        return after(p, 7, ETHERNET)
    return <Layer>END if organisation == 0x0C else <Layer>(LLC_SAP | 0xAA)  # CDP and its kin


cdef inline Layer ppp(Packet* p) noexcept nogil:
    if p.left >= 2 and net16(p.at) == 0xFF03:
        skip(p, 2)
    cdef Py_ssize_t size = 1 if p.left and p.at[0] & 1 else 2  # it may be compressed to one byte
    if not skip(p, size):
        return END
    cdef uint16_t protocol = behind(p, 1) if size == 1 else net16(p.at - 2)
    if protocol == 0x0021 or protocol == 0x0057:
        return ANY_IP
    if protocol == 0x0281 or protocol == 0x0283:
        return MPLS
    if protocol == 0x0031:  # RFC 3518
        return after(p, 2, ETHERNET)
    return <Layer>END if protocol & 0x8000 else <Layer>(PPP_PROTOCOL | protocol)
