from streampipe.packets._packet cimport Layer, Packet


cdef bint reach_ip(Packet* p, Layer layer) noexcept nogil
