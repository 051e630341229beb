# Memory that grows without the GIL.

from libc.stdlib cimport realloc

cdef struct Buffer:
    char* data
    Py_ssize_t size
    Py_ssize_t room


cdef inline void* resized(void* memory, size_t size) except NULL nogil:
    """`realloc` that raises MemoryError, and then leaves `memory` as it was."""
    memory = realloc(memory, max(size, 1))
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline char* room_for(Buffer* buffer, Py_ssize_t more) except NULL nogil:
    """Where `more` bytes can be written, after the `size` that are in use."""
    cdef Py_ssize_t room
    if buffer.size + more >= buffer.room:
        room = max(2 * buffer.room, buffer.size + more + 1)
        buffer.data = <char*>resized(buffer.data, room)
        buffer.room = room
    return buffer.data + buffer.size
