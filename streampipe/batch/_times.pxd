from libc.stdint cimport int64_t

cdef enum:
    TIME_ROOM = 30  # the longest text of a time

cdef char* put_time(char* out, int64_t nanoseconds) noexcept nogil
