"""Byte strings that lie in one buffer. _spans.pxd says what a span is."""

import numpy as np

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy


def gather(const uint8_t[::1] data, const uint64_t[::1] spans):
    """A new buffer with only the bytes of these spans, and their spans in it."""
    cdef Py_ssize_t i, size, used = 0
    for i in range(spans.shape[0]):
        used += size_within(spans[i], data.shape[0])
    if used >> 32:
        raise ValueError("a batch holds more than 4 GiB of bytes")
    buffer, moved = np.empty(used, np.uint8), np.zeros(spans.shape[0], np.uint64)
    cdef uint8_t[::1] copy = buffer
    cdef uint64_t[::1] places = moved
    used = 0
    with nogil:
        for i in range(spans.shape[0]):
            size = size_within(spans[i], data.shape[0])
            if size:
                memcpy(&copy[used], &data[spans[i] >> 32], size)
                places[i], used = <uint64_t>used << 32 | size, used + size
    return buffer, moved


def to_bytes(const uint8_t[::1] data, const uint64_t[::1] spans):
    cdef Py_ssize_t i, size
    cdef list copies = [b""] * spans.shape[0]
    for i in range(spans.shape[0]):
        size = size_within(spans[i], data.shape[0])
        if size:
            copies[i] = PyBytes_FromStringAndSize(<const char*>&data[spans[i] >> 32], size)
    return copies
