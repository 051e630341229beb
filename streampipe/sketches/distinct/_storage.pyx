"""All the groups of a store as bytes: for each, a Header and then its hashes or its registers."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from streampipe.batch._buffer cimport resized
from streampipe.batch._writing cimport put
from streampipe.sketches.distinct._registers cimport Registers, Sketch

import struct

cdef packed struct Header:
    int64_t count
    int32_t size  # of its list of hashes, or -1 for registers

HEADER = struct.Struct("<qi")


cdef inline Py_ssize_t body_bytes(const Sketch* sketch, int precision) noexcept nogil:
    return 1 << precision if sketch.registers else 8 * sketch.size


def first_header(Registers store not None):
    assert store.groups
    return store.sketches.count, -1 if store.sketches.registers else store.sketches.size


def dump(Registers store not None):
    cdef Py_ssize_t i, size = 0
    cdef const Sketch* sketch
    cdef Header header
    for i in range(store.groups):
        size += sizeof(Header) + body_bytes(&store.sketches[i], store.precision)
    dumped = PyBytes_FromStringAndSize(NULL, size)
    cdef char* out = PyBytes_AS_STRING(dumped)
    with nogil:
        for i in range(store.groups):
            sketch = &store.sketches[i]
            header = Header(sketch.count, -1 if sketch.registers else sketch.size)
            out = put(
                put(out, <char*>&header, sizeof(Header)),
                <char*>sketch.registers if sketch.registers else <char*>sketch.hashes,
                body_bytes(sketch, store.precision),
            )
    return dumped


cdef Py_ssize_t count_groups(Registers store, const char* data, Py_ssize_t size) except -1:
    cdef Py_ssize_t at = 0, groups = 0
    cdef Header header
    while size - at >= <Py_ssize_t>sizeof(Header):
        memcpy(&header, data + at, sizeof(Header))
        if not (0 <= header.count < 1LL << 62 and -1 <= header.size <= store.exact_limit):
            raise ValueError("its counts are impossible")
        at += sizeof(Header) + (1 << store.precision if header.size < 0 else 8 * header.size)
        groups += 1
    if at != size:
        raise ValueError("it is cut short")
    return groups


cdef bint is_sound(const Sketch* sketch, int precision) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint8_t highest = 0
    cdef uint64_t odd = 1
    if sketch.registers:
        for i in range(1 << precision):
            highest = max(highest, sketch.registers[i])
        return 0 < highest <= 65 - precision
    for i in range(sketch.size):
        odd &= sketch.hashes[i]
    return odd


def load(bytes dumped not None, int precision, uint64_t seed):
    """A new store from what `dump` wrote, none of which is trusted. Raises ValueError."""
    cdef Registers store = Registers(precision, seed)
    cdef const char* data = dumped
    cdef Py_ssize_t i, size
    cdef Header header
    cdef Sketch* sketch
    cdef void* body
    cdef bint sound = True
    store.grow(count_groups(store, data, len(dumped)))
    with nogil:
        for i in range(store.groups):
            memcpy(&header, data, sizeof(Header))
            size = 1 << precision if header.size < 0 else 8 * header.size
            body = memcpy(resized(NULL, size), data + sizeof(Header), size)
            data += sizeof(Header) + size
            sketch = &store.sketches[i]
            if header.size < 0:
                sketch[0] = Sketch(NULL, <uint8_t*>body, 0, 0, header.count)
            else:
                sketch[0] = Sketch(<uint64_t*>body, NULL, header.size, header.size, header.count)
            sound &= is_sound(sketch, precision)
    if not sound:
        raise ValueError("its registers are impossible")
    return store
