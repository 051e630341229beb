# A span is an offset into a buffer in its high 32 bits, and a size in its low 32.

from libc.stdint cimport uint32_t, uint64_t


cdef inline Py_ssize_t size_within(uint64_t span, Py_ssize_t buffer_size) noexcept nogil:
    """0 for a span that reaches outside its buffer."""
    return <uint32_t>span if <Py_ssize_t>(span >> 32) + <uint32_t>span <= buffer_size else 0
