"""All the groups of a store as bytes: for each, a Header, its counters and any labels.

A counter is eight lanes of 32 bits, and most lanes are the same in all the counters of a sketch.
So the first counter is written whole, and of the others only the lanes that vary. A label is its
size in 32 bits, or FORGOTTEN, and then its UTF-8.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from streampipe.batch._buffer cimport Buffer, room_for
from streampipe.batch._writing cimport put
from streampipe.sketches.heavy_hitters._counters cimport Counters
from streampipe.sketches.heavy_hitters._labels cimport Label, decoded, new_label, text_of
from streampipe.sketches.heavy_hitters._sketch cimport MIXED, Counter, Sketch, has_labels, resize

import numpy as np

cdef enum:
    LANES = 8

cdef uint32_t FORGOTTEN = 0xFFFFFFFF

cdef packed struct Header:
    uint32_t size
    uint8_t key_kind
    uint8_t fractional
    double floor
    double total
    int64_t count
    uint8_t varying  # a bit for each lane

cdef struct Cursor:
    const uint8_t* at
    const uint8_t* end


cdef inline Header header_of(const Sketch* sketch) noexcept nogil:
    return Header(
        sketch.size, sketch.key_kind, sketch.fractional, sketch.floor, sketch.total, sketch.count, 0
    )


def first_header(Counters store not None):
    assert store.groups
    return header_of(store.sketches)


def first_contents(Counters store not None):
    """The first group's counters in full, and their texts. It must have forgotten none."""
    assert store.groups and not store.listed
    cdef const Sketch* sketch = store.sketches
    cdef Py_ssize_t i
    texts = [
        decoded(text_of(sketch.labels[i]), sketch.labels[i].size)
        for i in range(sketch.size if sketch.labels else 0)
    ]
    return (<char*>sketch.counters)[:sketch.size * sizeof(Counter)] if sketch.size else b"", texts


cdef uint8_t varying_lanes(const Sketch* sketch) noexcept nogil:
    cdef uint32_t[LANES] first, lanes, differences = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef Py_ssize_t i, lane
    cdef uint8_t varying = 0
    if sketch.size < 2:
        return 0
    memcpy(first, sketch.counters, sizeof(Counter))
    for i in range(1, sketch.size):
        memcpy(lanes, &sketch.counters[i], sizeof(Counter))
        for lane in range(LANES):
            differences[lane] |= lanes[lane] ^ first[lane]
    for lane in range(LANES):
        varying |= (differences[lane] != 0) << lane
    return varying or 1


cdef int write_sketch(Buffer* buffer, const Sketch* sketch) except -1 nogil:
    cdef Header header = header_of(sketch)
    cdef Py_ssize_t i, lane, size = sketch.size
    cdef const Label* label
    cdef char* out = room_for(buffer, sizeof(Header) + size * sizeof(Counter))
    header.varying = varying_lanes(sketch)
    out = put(out, <char*>&header, sizeof(Header))
    if size:
        out = put(out, <char*>sketch.counters, sizeof(Counter))
    for lane in range(LANES):
        for i in range(1, size if header.varying >> lane & 1 else 0):
            out = put(out, <char*>&sketch.counters[i] + 4 * lane, 4)
    buffer.size = out - buffer.data
    for i in range(size if sketch.labels else 0):
        label = sketch.labels[i]
        if label:
            out = put(room_for(buffer, 4 + label.size), <char*>&label.size, 4)
            out = put(out, <char*>text_of(label), label.size)
        else:
            out = put(room_for(buffer, 4), <char*>&FORGOTTEN, 4)
        buffer.size = out - buffer.data
    return 0


def dump(Counters store not None):
    cdef Buffer buffer = Buffer(NULL, 0, 0)
    cdef Py_ssize_t i
    try:
        room_for(&buffer, store.groups * (sizeof(Header) + sizeof(Counter)))
        with nogil:
            for i in range(store.groups):
                write_sketch(&buffer, &store.sketches[i])
        return buffer.data[:buffer.size]
    finally:
        free(buffer.data)


cdef int require(bint holds, const char* problem) except -1 nogil:
    if not holds:
        with gil:
            raise ValueError(problem.decode())
    return 0


cdef inline const uint8_t* take(Cursor* cursor, Py_ssize_t size) except NULL nogil:
    require(size <= cursor.end - cursor.at, "it is cut short")
    cursor.at += size
    return cursor.at - size


cdef Label* read_label(Cursor* cursor) except? NULL nogil:
    cdef uint32_t i, size
    cdef uint8_t bits = 0
    memcpy(&size, take(cursor, 4), 4)
    if size == FORGOTTEN:
        return NULL
    cdef const uint8_t* text = take(cursor, size)
    for i in range(size):
        bits |= text[i]
    if bits >> 7:
        with gil:
            decoded(text, size)
    return new_label(text, size)


cdef int read_counters(Cursor* cursor, Sketch* sketch, const Header* header) except -1 nogil:
    cdef Py_ssize_t i, lane, size = header.size, varying = 0
    cdef bint sound = True
    for lane in range(LANES):
        varying += header.varying >> lane & 1
    require(varying or size == 1, "its keys are all the same")  # and would take no bytes
    cdef const uint8_t* first = take(cursor, sizeof(Counter))
    cdef const uint8_t* lanes = take(cursor, 4 * varying * (size - 1))
    resize(sketch, size)
    cdef Counter* counters = sketch.counters
    for i in range(size):
        memcpy(&counters[i], first, sizeof(Counter))
    for lane in range(LANES):
        for i in range(1, size if header.varying >> lane & 1 else 0):
            memcpy(<char*>&counters[i] + 4 * lane, lanes, 4)
            lanes += 4
    for i in range(size):
        sound &= (0 < counters[i].seen) & (counters[i].seen <= header.total)
        sound &= (0 <= counters[i].unseen) & (counters[i].unseen <= header.floor)
    sketch.size = size
    return require(sound, "a counter is impossible")


cdef int read_sketch(Cursor* cursor, Sketch* sketch, Py_ssize_t capacity) except -1 nogil:
    cdef Header header
    cdef Py_ssize_t i
    memcpy(&header, take(cursor, sizeof(Header)), sizeof(Header))
    require(
        header.size <= capacity and (header.size > 0) <= header.key_kind <= MIXED,
        "its size or kind of key is impossible",
    )
    require(
        0 <= header.floor <= header.total < 1e300 and 0 <= header.count < 1LL << 62,
        "its totals are impossible",
    )
    sketch.key_kind, sketch.fractional = header.key_kind, header.fractional != 0
    sketch.floor, sketch.total, sketch.count = header.floor, header.total, header.count
    if header.size:
        read_counters(cursor, sketch, &header)
    for i in range(header.size if has_labels(header.key_kind) else 0):
        sketch.labels[i] = read_label(cursor)
    return 0


def load(bytes dumped not None, Py_ssize_t groups, Py_ssize_t capacity, Py_ssize_t listed):
    """A new store from what `dump` wrote, none of which is trusted. Raises ValueError."""
    cdef Counters store = Counters(capacity, listed)
    cdef Cursor cursor = Cursor(<uint8_t*>dumped, <uint8_t*>dumped + len(dumped))
    cdef Py_ssize_t i
    require(0 <= groups <= len(dumped) // <Py_ssize_t>sizeof(Header), "it is cut short")
    store.grow(groups)
    with nogil:
        for i in range(groups):
            read_sketch(&cursor, &store.sketches[i], capacity)
    require(cursor.at == cursor.end, "it has bytes left over")
    return store


def load_one(dict fields, bytes counters, list texts, Py_ssize_t capacity):
    """A store of one group, from the parts that `first_header` and `first_contents` give."""
    cdef Header header = fields | {"varying": 0xFF}
    lanes = np.frombuffer(counters, np.uint32).reshape(-1, LANES)
    parts = [(<char*>&header)[:sizeof(Header)], lanes[:1].tobytes(), lanes[1:].T.tobytes()]
    for text in texts:
        encoded = text.encode("utf-8", "surrogatepass")
        parts += [len(encoded).to_bytes(4, "little"), encoded]
    return load(b"".join(parts), 1, capacity, 0)
