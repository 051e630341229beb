"""128-bit hashes of text. Stored sketches hold them, so they must never change."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from streampipe.sketches.keys._hashing cimport scramble


cdef inline uint64_t last_chunk(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    """From 1 to 7 bytes, read in fixed widths that overlap."""
    cdef uint64_t head = 0, tail = 0
    if size < 4:
        return data[0] | data[size // 2] << 8 * (size // 2) | data[size - 1] << 8 * (size - 1)
    memcpy(&head, data, 4)
    memcpy(&tail, data + size - 4, 4)
    return head | tail << 8 * (size - 4)


cdef inline void hash_bytes(const uint8_t* data, Py_ssize_t size, uint64_t* words) noexcept nogil:
    cdef uint64_t a = scramble(size), b = ~a, chunk
    while size > 0:
        if size >= 8:
            memcpy(&chunk, data, 8)
        else:
            chunk = last_chunk(data, size)
        a, b = scramble(a ^ chunk) + b, scramble(b + chunk) ^ a
        data += 8
        size -= 8
    words[0], words[1] = scramble(a), scramble(b)


def hash_texts(list texts, uint64_t[:, ::1] words):
    cdef Py_ssize_t i, size = 0
    cdef const char* data = NULL
    cdef bytes encoded
    for i in range(len(texts)):
        text = texts[i] or ""
        try:
            data = PyUnicode_AsUTF8AndSize(text, &size)
        except UnicodeEncodeError:
            encoded = text.encode("utf-8", "surrogatepass")
            data, size = encoded, len(encoded)
        hash_bytes(<const uint8_t*>data, size, &words[i, 0])


def hash_entries(const uint8_t[::1] data, const int64_t[::1] offsets, uint64_t[:, ::1] words):
    """The same hashes, for the entries of a dictionary."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(min(words.shape[0], offsets.shape[0] - 1)):
            hash_bytes(&data[offsets[i]], offsets[i + 1] - offsets[i], &words[i, 0])
