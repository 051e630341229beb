"""IP addresses between text and their 16-byte form, in which IPv4 is ::ffff:a.b.c.d."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy, memset, strlen


cdef extern from "<arpa/inet.h>" nogil:
    enum: AF_INET, AF_INET6
    const char* inet_ntop(int family, const void* address, char* text, unsigned size)
    int inet_pton(int family, const char* text, void* address)


cdef const char* IPV4_PREFIX = b"\0\0\0\0\0\0\0\0\0\0\xff\xff"


cdef int write_address(const uint8_t* address, char* text) noexcept nogil:
    """Returns the length of the text, which may have no terminator."""
    cdef int i, used = 0
    if memcmp(address, IPV4_PREFIX, 12) != 0:
        inet_ntop(AF_INET6, address, text, ADDRESS_ROOM)
        return strlen(text)
    # inet_ntop goes through sprintf, which costs several times as much.
    for i in range(12, 16):
        text[used] = c"0" + address[i] // 100
        used += address[i] >= 100
        text[used] = c"0" + address[i] // 10 % 10
        used += address[i] >= 10
        text[used] = c"0" + address[i] % 10
        text[used + 1] = c"."
        used += 2
    return used - 1


cdef str address_text(const uint8_t* address):
    cdef char[ADDRESS_ROOM] text
    return PyUnicode_FromStringAndSize(text, write_address(address, text))


def to_texts(const uint8_t[::1] packed):
    return [address_text(&packed[16 * i]) for i in range(packed.shape[0] // 16)]


def from_texts(list texts, uint8_t[::1] packed, uint8_t[::1] invalid):
    cdef Py_ssize_t i, size
    cdef const char* text
    cdef uint8_t* address
    for i in range(len(texts)):
        address = &packed[16 * i]
        invalid[i] = True
        if isinstance(texts[i], str) and texts[i].isascii():
            text = PyUnicode_AsUTF8AndSize(texts[i], &size)
            if <size_t>size == strlen(text):
                memcpy(address, IPV4_PREFIX, 12)
                invalid[i] = (
                    inet_pton(AF_INET, text, address + 12) != 1
                    and inet_pton(AF_INET6, text, address) != 1
                )
        if invalid[i]:
            memset(address, 0, 16)
