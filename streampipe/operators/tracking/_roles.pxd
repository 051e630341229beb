from libc.stdint cimport uint16_t

from streampipe.operators.tracking._table cimport Sighting
from streampipe.operators.tracking._tcp cimport ACK, SYN


cdef inline bint sent_by_server(const Sighting* packet, uint16_t flags) noexcept nogil:
    """From one packet. Outside a handshake, the server is taken to have the lower port."""
    if flags & SYN:
        return flags & ACK != 0
    return packet.key.ports[packet.flipped] < packet.key.ports[not packet.flipped]
