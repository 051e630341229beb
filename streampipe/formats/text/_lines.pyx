"""Finds the lines in a buffer. A line is four integers: start, end, number and message."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memchr, memcmp

import numpy as np

cdef enum:
    UNFINISHED = -1
    MALFORMED = -2
    # A stray quote must not hold back the lines after it for long.
    MAX_QUOTED_LINES = 100


cdef class Splitter:
    """With a `delimiter`, a quoted field may hold line ends. Blank lines are left out."""

    cdef public uint8_t newline, delimiter
    cdef Py_ssize_t max_line, count, number
    cdef object found
    cdef int64_t[:, ::1] lines

    def __init__(self, Py_ssize_t max_line):
        self.newline, self.delimiter, self.max_line = c"\n", 0, max_line

    def stream(self, const uint8_t[::1] data, bint final, Py_ssize_t most):
        """At most `most` lines, the bytes that they take, and the line ends in those bytes."""
        self.begin(min(data.shape[0] // 64 + 8, most))
        taken = self.split(&data[0], 0, data.shape[0], final, 0, most)
        return self.found[:self.count], taken, self.number

    def messages(
        self, const uint8_t[::1] data, const int64_t[::1] starts, const int64_t[::1] sizes
    ):
        cdef Py_ssize_t i, size = data.shape[0]
        self.begin(starts.shape[0] + 1)
        for i in range(min(starts.shape[0], sizes.shape[0])):
            if not (0 <= starts[i] <= size and 0 <= sizes[i] <= size - starts[i]):
                raise ValueError("a message lies outside its buffer")
            self.split(&data[0], starts[i], starts[i] + sizes[i], True, i, size + 1)
        return self.found[:self.count]

    cdef void begin(self, Py_ssize_t room):
        self.lines = self.found = np.empty((room, 4), np.int64)
        self.count = 0

    cdef Py_ssize_t split(
        self, const uint8_t* data, Py_ssize_t at, Py_ssize_t size, bint final,
        Py_ssize_t message, Py_ssize_t most,
    ) except -1:
        cdef Py_ssize_t start, end, longer, inner
        cdef const uint8_t* found
        self.number = 0
        while at < size and self.count < most:
            # A writer that goes on at its old offset in a truncated file leaves a run of zeros.
            if data[at] == 0:
                at += 1
                continue
            found = <const uint8_t*>memchr(data + at, self.newline, size - at)
            if not found and not final:
                break
            start, end, inner = at, found - data if found else size, 0
            if end - start >= 3 and memcmp(data + start, b"\xef\xbb\xbf", 3) == 0:
                start += 3
            if self.delimiter and memchr(data + start, c'"', end - start):
                longer = self.record_end(data, start, size, final, &inner)
                if longer == UNFINISHED:
                    break
                if longer == MALFORMED:
                    inner = 0
                else:
                    end = longer
            at = min(end + 1, size)
            while end > start and data[end - 1] in b"\r\0\x1a":
                end -= 1
            if not is_blank(data, start, end):
                self.add(start, end, message)
            self.number += 1 + inner
        return at

    cdef inline void add(self, Py_ssize_t start, Py_ssize_t end, Py_ssize_t message):
        if self.count == self.lines.shape[0]:
            self.lines = self.found = np.concatenate([self.found, np.empty_like(self.found)])
        self.lines[self.count, 0] = start
        self.lines[self.count, 1] = end
        self.lines[self.count, 2] = self.number
        self.lines[self.count, 3] = message
        self.count += 1

    cdef Py_ssize_t record_end(
        self, const uint8_t* data, Py_ssize_t at, Py_ssize_t size, bint final, Py_ssize_t* inner
    ) noexcept:
        """The first line end outside quotes. `inner` counts those inside."""
        cdef Py_ssize_t limit = min(size, at + self.max_line)
        cdef bint quoted = False, closed = False, begun = False
        cdef uint8_t byte
        while at < limit:
            byte = data[at]
            if quoted:
                quoted = byte != c'"'
                closed = not quoted
                inner[0] += byte == self.newline
                if inner[0] > MAX_QUOTED_LINES:
                    return MALFORMED
            elif byte == self.newline:
                return at
            elif byte == self.delimiter:
                begun = closed = False
            elif byte == c'"' and (closed or not begun):
                quoted = begun = True
            elif byte != c" " and byte != c"\r":
                if closed:
                    return MALFORMED
                begun = True
            at += 1
        if limit < size or (final and quoted):
            return MALFORMED
        return size if final else UNFINISHED


cdef inline bint is_blank(const uint8_t* data, Py_ssize_t at, Py_ssize_t end) noexcept:
    while at < end and data[at] in b" \t\r\n":
        at += 1
    return at == end
