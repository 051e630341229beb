"""Reads an sFlow version 5 datagram (sflow.org/sflow_version_5.txt): a record a flow sample."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from streampipe.packets._wire cimport net32
from streampipe.packets.flow_export._records cimport (
    SFLOW_VERSION,
    Records,
    Slot,
    has,
    put,
    put_address,
)

cdef enum:
    FLOW_SAMPLE = 1
    EXPANDED_FLOW_SAMPLE = 3

cdef enum:
    SAMPLED_HEADER = 1
    SAMPLED_ETHERNET = 2
    SAMPLED_IPV4 = 3
    SAMPLED_IPV6 = 4
    EXTENDED_SWITCH = 1001
    EXTENDED_ROUTER = 1002
    EXTENDED_GATEWAY = 1003

cdef uint32_t NO_INTERFACE = 0x3FFFFFFF  # the device itself

# Reading past the end gives zeros and sets `cut`, so a run of reads needs one check after it.
cdef struct Cursor:
    const uint8_t* at
    Py_ssize_t left
    bint cut


cdef inline Cursor take(Cursor* cursor, Py_ssize_t size) noexcept:
    """The next `size` bytes. Their padding to a multiple of four is skipped."""
    cdef Cursor part = Cursor(cursor.at, size, False)
    if size > cursor.left:
        cursor.left, cursor.cut = 0, True
        return Cursor(cursor.at, 0, True)
    size = min((size + 3) & ~3, cursor.left)
    cursor.at, cursor.left = cursor.at + size, cursor.left - size
    return part


cdef inline uint32_t word(Cursor* cursor) noexcept:
    cdef Cursor part = take(cursor, 4)
    return 0 if part.cut else net32(part.at)


cdef inline void address(Cursor* cursor, uint32_t family, uint64_t* record, Slot slot) noexcept:
    cdef Cursor part = take(cursor, 4 if family == 1 else 16 if family == 2 else 0)
    if part.left:
        put_address(record, slot, part.at, part.left)


cdef inline void interface(Cursor* sample, bint expanded, uint64_t* record, Slot slot) noexcept:
    """Any format but 0 stands for a discarded packet or for several interfaces."""
    cdef uint32_t form = word(sample) if expanded else 0
    cdef uint32_t index = word(sample)
    if not form and 0 < index and (index < NO_INTERFACE or expanded and index > NO_INTERFACE):
        put(record, slot, index)


cdef void read_gateway(Cursor item, uint64_t* record) noexcept:
    """The destination is in the last AS of its path, or with no path in the router's own."""
    cdef uint64_t[<int>Slot.WIDTH] route
    cdef uint32_t source, destination, segments
    cdef Cursor path
    route[<int>Slot.PRESENT] = 0
    address(&item, word(&item), route, Slot.NEXT_HOP)
    destination = word(&item)
    source = word(&item)
    word(&item)  # the peer that the packet came from
    segments = word(&item)
    while segments and not item.cut:
        word(&item)  # whether it is a set or a sequence
        path = take(&item, 4 * <Py_ssize_t>word(&item))
        if path.left:
            destination = net32(path.at + path.left - 4)
        segments -= 1
    if not item.cut:
        put(record, Slot.SRC_AS, source)
        put(record, Slot.DST_AS, destination)
        if has(route, Slot.NEXT_HOP) and not has(record, Slot.NEXT_HOP):
            put_address(record, Slot.NEXT_HOP, <uint8_t*>&route[<int>Slot.NEXT_HOP], 16)


cdef int read_item(Cursor* item, uint32_t kind, uint64_t* record, Records records) except -1:
    cdef uint64_t number
    cdef Cursor frame
    if kind == SAMPLED_HEADER:
        put(record, Slot.FRAME_TYPE, word(item))
        put(record, Slot.LENGTH, word(item))
        word(item)  # how much was stripped
        frame = take(item, word(item))
        records.keep_frame(record, frame.at, frame.left)
    elif kind == SAMPLED_ETHERNET and not has(record, Slot.LENGTH):
        put(record, Slot.LENGTH, word(item))
    elif kind == SAMPLED_IPV4 or kind == SAMPLED_IPV6:
        put(record, Slot.BYTES, word(item))
        put(record, Slot.PROTO, word(item))
        address(item, kind - SAMPLED_IPV4 + 1, record, Slot.SRC)
        address(item, kind - SAMPLED_IPV4 + 1, record, Slot.DST)
        put(record, Slot.SRC_PORT, word(item))
        put(record, Slot.DST_PORT, word(item))
        put(record, Slot.TCP_FLAGS, word(item))
        put(record, Slot.TOS, word(item))
    elif kind == EXTENDED_SWITCH:
        number = word(item)
        if 0 < number < 4096:
            put(record, Slot.VLAN, number)
    elif kind == EXTENDED_ROUTER:
        address(item, word(item), record, Slot.NEXT_HOP)
    elif kind == EXTENDED_GATEWAY:
        read_gateway(item[0], record)
    return 0


cdef bint read_sample(Cursor* sample, bint expanded, uint64_t* record, Records records) except -1:
    cdef Cursor item
    cdef uint32_t kind, items
    take(sample, 12 if expanded else 8)  # its number and source
    put(record, Slot.SAMPLING_RATE, word(sample))
    take(sample, 8)  # the pool and the drops
    interface(sample, expanded, record, Slot.INPUT)
    interface(sample, expanded, record, Slot.OUTPUT)
    items = word(sample)
    while items and not sample.cut:
        kind = word(sample)
        item = take(sample, word(sample))
        read_item(&item, kind, record, records)
        sample.cut |= item.cut
        items -= 1
    if has(record, Slot.LENGTH):
        put(record, Slot.BYTES, record[<int>Slot.LENGTH])
    return not sample.cut


cdef Py_ssize_t read_sflow(
    const uint8_t* data, Py_ssize_t size, uint64_t* header, Records records
) except -2:
    """Returns how many samples were of other kinds, or -1, with no record, if it is cut short."""
    cdef Cursor sample, datagram = Cursor(data, size, False)
    cdef Py_ssize_t others = 0, before = records.count
    cdef uint32_t kind, samples
    word(&datagram)
    address(&datagram, word(&datagram), header, Slot.EXPORTER)
    put(header, Slot.VERSION, SFLOW_VERSION)
    put(header, Slot.DOMAIN, word(&datagram))
    put(header, Slot.PACKETS, 1)
    take(&datagram, 8)  # its number and the uptime
    samples = word(&datagram)
    while samples and not datagram.cut:
        kind = word(&datagram)
        sample = take(&datagram, word(&datagram))
        if kind == FLOW_SAMPLE or kind == EXPANDED_FLOW_SAMPLE:
            if not read_sample(&sample, kind != FLOW_SAMPLE, records.append(header), records):
                datagram.cut = True
        else:
            others += 1
        samples -= 1
    if datagram.cut:
        records.count = before
        return -1
    return others
