from libc.stdint cimport uint8_t, uint32_t

from streampipe.packets._packet cimport Packet

# The headers that can follow IP or UDP. tunnels.py gives their names, protocols and ports.
cpdef enum Tunnel:
    NO_TUNNEL
    IP_IN_IP
    ETHERNET_IN_IP
    ETHERIP
    GRE
    MPLS_IN_IP
    VXLAN
    VXLAN_GPE
    GENEVE
    GTP_U
    L2TP
    L2TP_IN_IP
    CAPWAP
    TZSP
    HP_ERM
    JUNIPER_MIRROR
    LISP
    TEREDO
    AYIYA
    AMT


cdef class Carriers:
    cdef uint8_t[256] by_protocol
    cdef uint8_t[65536] by_port
    cdef uint32_t opened, two_way  # a bit for each `Tunnel`


cdef void look_inside(Packet* p, Carriers carriers) noexcept nogil
