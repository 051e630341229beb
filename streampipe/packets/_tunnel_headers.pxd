# Each function steps over one tunnel's header and returns the layer that it carries. END means
# that these bytes are no such tunnel, or are its signalling. Any traffic may use a tunnel's port,
# so a header that does not fit is no damage.

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from streampipe.packets._ethertypes cimport looks_like_ethernet, next_protocol
from streampipe.packets._packet cimport (
    ANY_IP,
    END,
    ETHERNET,
    LINK_TYPE,
    PPP,
    TUNNEL_ID,
    UNKNOWN_PAYLOAD,
    VNI,
    WIFI,
    Layer,
    Packet,
    after,
    behind,
    has,
    skip,
    type_at,
)
from streampipe.packets._wifi cimport DATA, VERSION_AND_TYPE, wifi
from streampipe.packets._wire cimport net16, net32

cdef enum:
    GRE_CHECKSUM = 0x8000
    GRE_ROUTING = 0x4000
    GRE_KEY = 0x2000
    GRE_SEQUENCE = 0x1000
    GRE_ACKNOWLEDGMENT = 0x0080
    GRE_VERSION = 0x0007
    FIRST_NVGRE_NETWORK = 0x1000


cdef inline void identify(Packet* p, uint32_t number) noexcept nogil:
    """For a number that may differ between the two directions of a conversation."""
    p.tunnel_id = number
    p.found |= TUNNEL_ID


cdef inline void identify_network(Packet* p, uint32_t number) noexcept nogil:
    identify(p, number)
    p.vni = number
    p.found |= VNI


cdef inline Layer ip_after(Packet* p, Py_ssize_t size) noexcept nogil:
    return <Layer>ANY_IP if skip(p, size) and p.left and p.at[0] >> 4 in (4, 6) else <Layer>END


cdef inline Layer vxlan(Packet* p) noexcept nogil:
    """RFC 7348."""
    if not has(p, 8) or not p.at[0] & 0x08:
        return END
    identify_network(p, net32(p.at + 4) >> 8)
    return after(p, 8, ETHERNET)


cdef inline Layer vxlan_gpe(Packet* p) noexcept nogil:
    if vxlan(p) == END:
        return END
    return next_protocol(behind(p, 5)) if behind(p, 8) & 0x04 else <Layer>ETHERNET


cdef inline Layer geneve(Packet* p) noexcept nogil:
    """RFC 8926."""
    if not has(p, 8) or p.at[0] >> 6 or net16(p.at + 2) < 0x0600:
        return END
    identify_network(p, net32(p.at + 4) >> 8)
    return after(p, 8 + p.at[0] * 4, net16(p.at + 2))


cdef inline Layer gre(Packet* p) noexcept nogil:
    """RFC 2784 and 2890, and version 1 for PPTP (RFC 2637)."""
    if not has(p, 4):
        return END
    cdef uint16_t flags = net16(p.at), carried = net16(p.at + 2)
    if flags & GRE_ROUTING or (flags & GRE_VERSION and carried != 0x880B):
        return UNKNOWN_PAYLOAD
    if not skip(p, 8 if flags & GRE_CHECKSUM else 4):
        return END
    if flags & GRE_KEY:
        if not skip(p, 4):
            return END
        gre_key(p, net32(p.at - 4), flags, carried)
    if flags & GRE_SEQUENCE and not skip(p, 4):
        return END
    if flags & GRE_VERSION and flags & GRE_ACKNOWLEDGMENT and not skip(p, 4):
        return END
    if not carried or not p.left + p.cut:  # a keep-alive, or only an acknowledgment
        return END
    if carried == 0x88BE or carried == 0x22EB:
        return erspan(p, carried == 0x22EB, flags & GRE_SEQUENCE)
    if carried == 0x883E:  # WCCP, whose second version has a header
        return ip_after(p, 0 if p.left and p.at[0] >> 4 == 4 else 4)
    if carried == 0x8909:  # TrustSec, which here has the EtherType first
        return type_at(p, 0, 8)
    if carried & 0xFE0F == 0x8200:  # Aruba's access points
        return WIFI
    return carried


cdef inline void gre_key(Packet* p, uint32_t key, uint16_t flags, uint16_t carried) noexcept nogil:
    if flags & GRE_VERSION:
        identify(p, key & 0xFFFF)
    elif carried == 0x88BE or carried == 0x22EB:
        identify(p, key)
    else:
        identify_network(p, key)
        if flags == GRE_KEY and carried == 0x6558 and key >> 8 >= FIRST_NVGRE_NETWORK:
            p.vni = key >> 8  # the last byte only spreads flows over paths (RFC 7637)


cdef inline Layer erspan(Packet* p, bint third_type, bint sequenced) noexcept nogil:
    if not third_type and not sequenced:
        return ETHERNET  # the first type has no header
    if not has(p, 12):
        return END
    identify(p, net16(p.at + 2) & 0x03FF)
    if not third_type:
        return after(p, 8, ETHERNET)
    cdef Layer carried = <Layer>ANY_IP if p.at[10] >> 2 & 0x1F == 2 else <Layer>ETHERNET
    return after(p, 20 if p.at[11] & 1 else 12, carried)  # with a header of the platform's own


cdef inline Layer gtp_u(Packet* p) noexcept nogil:
    """3GPP TS 29.281. Only messages of type 255 carry a user's packet."""
    if not has(p, 12) or p.at[0] >> 4 != 0x3 or p.at[1] != 255:
        return END
    cdef bint extended = p.at[0] & 0x04
    identify(p, net32(p.at + 4))
    skip(p, 12 if p.at[0] & 0x07 else 8)
    while extended and behind(p, 1):  # each header ends with the type of the next
        if not has(p, 1):
            return END
        if not p.at[0]:
            return UNKNOWN_PAYLOAD
        if not skip(p, p.at[0] * 4):
            return END
    if p.left and p.at[0] >> 4 not in (4, 6):
        return <Layer>ETHERNET if looks_like_ethernet(p, 0) else <Layer>UNKNOWN_PAYLOAD
    return ANY_IP


cdef inline Layer l2tp(Packet* p) noexcept nogil:
    """RFC 2661, and RFC 3931 over UDP."""
    if not has(p, 8) or p.at[0] & 0x80:
        return END
    cdef uint8_t flags = p.at[0], version = p.at[1] & 0x0F
    if version == 3:
        skip(p, 4)
        return l2tp_session(p)
    if version != 2:
        return END
    skip(p, 8 if flags & 0x40 else 6)
    identify(p, net32(p.at - 4))
    if flags & 0x08 and not skip(p, 4):
        return END
    if flags & 0x02 and not (has(p, 2) and skip(p, 2 + net16(p.at))):
        return END
    return PPP


cdef inline Layer l2tp_session(Packet* p) noexcept nogil:
    """Only signalling says how long the cookie and the sublayer are, so each size is tried."""
    cdef Py_ssize_t size
    if not has(p, 4) or not net32(p.at):
        return END
    identify(p, net32(p.at))
    for size in range(4, 20, 4):
        if looks_like_ethernet(p, size):
            return after(p, size, ETHERNET)
    return UNKNOWN_PAYLOAD


cdef inline Layer capwap(Packet* p) noexcept nogil:
    """RFC 5415. DTLS, keep-alives and later fragments show nothing."""
    if not has(p, 8) or p.at[0] or p.at[3] & 0x08 or net16(p.at + 6) >> 3 or p.at[1] >> 3 < 2:
        return END
    cdef bint native = p.at[2] & 1
    if p.at[3] & 0x80:
        p.cut += 0xFFFF  # the rest is in another fragment
    if not skip(p, (p.at[1] >> 3) * 4):
        return END
    if not native:
        return ETHERNET
    # Cisco swaps the bytes of the frame control field.
    return wifi(p, False, p.left >= 2 and p.at[0] & VERSION_AND_TYPE != DATA)


cdef inline Layer tzsp(Packet* p) noexcept nogil:
    """MikroTik's mirroring. Tags come before the frame: 0 is padding and 1 is the last."""
    if not has(p, 5) or p.at[0] != 1 or p.at[1] > 1:
        return END
    cdef uint16_t carried = net16(p.at + 2)
    skip(p, 4)
    while p.left >= 2 and p.at[0] != 1:
        if not skip(p, 2 + p.at[1] if p.at[0] else 1):
            return END
    if carried == 1 or carried == 18:
        return after(p, 1, ETHERNET if carried == 1 else WIFI)
    return after(p, 1, LINK_TYPE | 119) if carried in (119, 127) else <Layer>UNKNOWN_PAYLOAD


cdef inline Layer juniper_mirror(Packet* p) noexcept nogil:
    if not has(p, 10):
        return END
    identify(p, net32(p.at))
    return after(p, 8, PPP) if net16(p.at + 8) == 0xFF03 else ip_after(p, 8)


cdef inline Layer lisp(Packet* p) noexcept nogil:
    """RFC 9300."""
    if has(p, 8) and p.at[0] & 0x08:
        identify_network(p, net32(p.at + 4) >> 8)
    return ip_after(p, 8)


cdef inline Layer teredo(Packet* p) noexcept nogil:
    """RFC 4380. Authentication and an origin may come first."""
    if p.left >= 4 and net16(p.at) == 1 and not skip(p, 13 + p.at[2] + p.at[3]):
        return END
    if p.left >= 2 and net16(p.at) == 0 and not skip(p, 8):
        return END
    if p.left < 40 or p.at[0] >> 4 != 6 or 40 + net16(p.at + 4) > p.left + p.cut:
        return END
    return ANY_IP


cdef inline Layer ayiya(Packet* p) noexcept nogil:
    if not has(p, 8) or p.at[3] not in (4, 41):
        return END
    return ip_after(p, 8 + (1 << (p.at[0] >> 4)) + (p.at[1] >> 4) * 4)


cdef inline Layer amt(Packet* p) noexcept nogil:
    """RFC 7450. Type 6 is multicast data."""
    return ip_after(p, 2) if has(p, 2) and p.at[0] == 6 else <Layer>END
