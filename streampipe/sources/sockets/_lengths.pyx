"""Finds messages that each follow their length, in four bytes with the high one first."""

from libc.stdint cimport int64_t, uint8_t

from streampipe.packets._wire cimport net32


def walk(const uint8_t[::1] data, int64_t longest, int64_t[::1] starts, int64_t[::1] lengths):
    """Returns the whole messages found, and the bytes they took. It stops at an overlong one."""
    cdef Py_ssize_t count = 0, at = 0, size = data.shape[0]
    cdef int64_t length
    with nogil:
        while count < min(starts.shape[0], lengths.shape[0]) and size - at >= 4:
            length = net32(&data[at])
            if length > longest or length > size - at - 4:
                break
            starts[count], lengths[count] = at + 4, length
            at += 4 + length
            count += 1
    return count, at
