# The text of a key. Merged sketches share it, in any thread, so its holders are counted.

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from streampipe.batch._buffer cimport resized


cdef extern from *:
    enum: ATOMIC_ORDER "__ATOMIC_ACQ_REL"
    uint32_t add_fetch "__atomic_add_fetch"(uint32_t* count, int change, int order) noexcept nogil

cdef struct Label:
    uint32_t holders
    uint32_t size  # of the UTF-8 that follows


cdef inline const uint8_t* text_of(const Label* label) noexcept nogil:
    return <const uint8_t*>(label + 1)


cdef inline str decoded(const uint8_t* text, Py_ssize_t size):
    return PyUnicode_DecodeUTF8(<const char*>text, size, "surrogatepass")


cdef inline Label* new_label(const uint8_t* text, uint32_t size) except NULL nogil:
    cdef Label* label = <Label*>resized(NULL, sizeof(Label) + size)
    label[0] = Label(1, size)
    memcpy(label + 1, text, size)
    return label


cdef inline Label* shared(Label* label) noexcept nogil:
    if label:
        add_fetch(&label.holders, 1, ATOMIC_ORDER)
    return label


cdef inline void release(Label* label) noexcept nogil:
    if label and add_fetch(&label.holders, -1, ATOMIC_ORDER) == 0:
        free(label)
