"""A line for each quantile of each row, from the JSON of an `EncodedColumn`."""

from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memchr, memcmp

from streampipe.batch._buffer cimport Buffer, room_for
from streampipe.batch._writing cimport put


cdef struct Span:
    const char* text
    Py_ssize_t size


def answer_lines(
    bytes text not None, const int64_t[:] starts, const int64_t[:] ends, list keys not None,
    list names, bytes ending not None,
):
    """Each line is the row's item of `keys`, then one answer, then `ending`.

    The answer is its JSON members or, given the `names` of the quantiles, words for people.
    """
    cdef Buffer out = Buffer(NULL, 0, 0)
    cdef Py_ssize_t row, index
    cdef const char* at
    cdef const char* end
    cdef const char* close
    cdef char* cursor
    cdef bytes key, name
    if not len(keys) == starts.shape[0] == ends.shape[0]:
        raise ValueError("there must be one key for each row")
    try:
        for row in range(starts.shape[0]):
            if not 0 <= starts[row] <= ends[row] <= len(text):
                raise ValueError("a row lies outside the text")
            key, index = <bytes?>keys[row], 0
            at, end = <const char*>text + starts[row], <const char*>text + ends[row]
            while end - at > 2:  # at the bracket or the comma before an entry
                at += 2
                close = find(at, end, c"}")
                name = b"" if names is None else <bytes?>names[index]
                cursor = room_for(&out, len(key) + len(name) + 2 * (close - at) + 40 + len(ending))
                cursor = put(put(cursor, key, len(key)), name, len(name))
                if names is None:
                    cursor = put(cursor, at, close - at)
                else:
                    cursor = put_words(cursor, at, close)
                out.size = put(cursor, ending, len(ending)) - out.data
                at, index = close + 1, index + 1
        return out.data[:out.size] if out.size else b""
    finally:
        free(out.data)


cdef inline const char* find(const char* at, const char* end, char byte) noexcept:
    cdef const char* found = <const char*>memchr(at, byte, end - at)
    return found if found else end


cdef char* put_words(char* out, const char* at, const char* end) noexcept:
    """From the members q, value, lower, upper and rank_error, in that order."""
    cdef Span[5] values
    cdef Py_ssize_t i
    for i in range(5):
        at = find(at, end, c":")
        at += at < end
        values[i] = Span(at, find(at, end, c",") - at)
        at += values[i].size
    cdef Span value = values[1], lower = values[2], upper = values[3], error = values[4]
    if value.size == 4 and memcmp(value.text, b"null", 4) == 0:
        return put(out, b"  -", 3)
    out = put(put(out, b"  ", 2), value.text, value.size)
    if lower.size == upper.size and memcmp(lower.text, upper.text, lower.size) == 0:
        return out
    out = put(put(put(out, b"  [", 3), lower.text, lower.size), b"..", 2)
    out = put(put(out, upper.text, upper.size), b"]  within ", 10)
    for i in range(error.size):
        if i and (error.size - i) % 3 == 0:
            out = put(out, b",", 1)
        out = put(out, error.text + i, 1)
    return put(out, b" ranks", 6)
