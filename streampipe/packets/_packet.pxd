# A packet on its way through the decoder. No byte is read before `has` says that it is there.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from streampipe.packets._wire cimport net16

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
    FRAGMENT = 256
    LATER_FRAGMENT = 512
    OTHER_BODY = 1024  # the IP headers are behind, and what follows is none of the above
    TUNNEL = 2048
    TUNNEL_ID = 4096
    VNI = 8192
    UNREAD = 16384
    TCP_WINDOW = 32768

# What comes next in a packet: one of these registries, plus a number from it.
ctypedef uint32_t Layer

cpdef enum Registry:
    ETHERTYPE = 0x00000
    LINK_TYPE = 0x10000
    PPP_PROTOCOL = 0x20000
    LLC_SAP = 0x30000
    ADDRESS_FAMILY = 0x40000
    IP_PROTOCOL = 0x50000
    UNOPENED = 0x60000  # the number is a `Tunnel`

# Why decoding went no further, where no registry has a number for it.
cpdef enum Obstacle:
    ENCRYPTED_WIFI = 0x70000
    ENCRYPTED_MACSEC
    AGGREGATED_WIFI
    UNKNOWN_MPLS_PAYLOAD
    UNKNOWN_PAYLOAD
    NESTED_TOO_DEEP

cdef enum:
    END = 0x80000  # the packet is cut or damaged here, or is of a kind that never carries IP
    LLC = 0x80001
    ANY_IP = 0x0800  # its first bits give the version
    ETHERNET = 0x10001
    PPP = 0x10009
    WIFI = 0x10069

cdef struct Packet:
    const uint8_t* at  # the next header
    Py_ssize_t left  # captured bytes from `at`
    Py_ssize_t cut  # bytes that the snap length took from the end
    uint16_t found, vlan, src_port, dst_port, tcp_flags, tcp_window, ip_id
    uint8_t ip_version, proto, ttl, icmp_type, icmp_code
    uint32_t ip_length, tcp_seq, tcp_ack, payload_length
    # Side by side, the halves of an address would be written apart and read as one, which stalls.
    uint64_t src_high, dst_high, src_low, dst_low

    # `plain_packet` sets nothing from here on.
    Layer unread  # what was not understood, or 0
    uint32_t fragment_id, tunnel_id, vni
    uint16_t fragment_offset
    uint8_t more_fragments
    uint64_t[2] outer_src, outer_dst


cdef inline void forget(Packet* p) noexcept nogil:
    """Clear what the last packet left, so that a missing value's filler is always the same."""
    memset(&p.found, 0, <char*>(p + 1) - <char*>&p.found)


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


cdef inline uint8_t behind(const Packet* p, Py_ssize_t distance) noexcept nogil:
    """A byte of a header that has just been skipped."""
    return (p.at - distance)[0]


cdef inline Layer after(Packet* p, Py_ssize_t size, Layer layer) noexcept nogil:
    """Step over a header of `size` bytes, which `layer` follows."""
    return layer if skip(p, size) else <Layer>END


cdef inline Layer type_at(Packet* p, Py_ssize_t offset, Py_ssize_t size) noexcept nogil:
    """Step over a header of `size` bytes that has an EtherType at `offset`."""
    cdef const uint8_t* header = p.at
    return <Layer>net16(header + offset) if skip(p, size) else <Layer>END


cdef inline Layer damaged(Packet* p) noexcept nogil:
    p.found |= DAMAGED
    return END
