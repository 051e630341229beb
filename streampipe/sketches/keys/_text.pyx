"""128-bit hashes of text. Stored sketches hold them, so they must never change."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from streampipe.sketches.keys._hashing cimport scramble


cdef void hash_bytes(const char* data, Py_ssize_t size, uint64_t* words) noexcept nogil:
    cdef uint64_t a = scramble(size), b = ~a, chunk
    while size > 0:
        chunk = 0
        memcpy(&chunk, data, min(size, 8))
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
        hash_bytes(data, size, &words[i, 0])
