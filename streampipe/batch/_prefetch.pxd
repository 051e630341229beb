cdef extern from *:
    # Asks for memory ahead of its use. Any address will do: it never faults.
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil
