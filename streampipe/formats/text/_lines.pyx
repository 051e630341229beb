"""Finds the lines in a buffer. A line is four integers: start, end, number and message."""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp

import numpy as np

from streampipe.formats.text._blocks cimport block_at, equal_to, lowest_bit

cdef enum:
    UNFINISHED = -1
    MALFORMED = -2
    # A stray quote must not hold back the lines after it for long.
    MAX_QUOTED_LINES = 100
    QUOTE_SEARCH = 1 << 14  # bytes at a time, which are then in the cache for finding line ends
    PLAIN_RETRY = 16  # lines, after one that `split_plain` could not take
    BYTES_WORTH_A_RELEASE = 1 << 16


cdef class Splitter:
    """With a `delimiter`, a quoted field may hold line ends. Blank lines are left out.

    Two stray quotes look like one such field, but then each line between them has all `width`
    cells. If `parts_at_strays`, those lines stay apart. If not, `doubted` is where they start.
    """

    cdef public uint8_t newline, delimiter
    cdef public Py_ssize_t width
    cdef public bint parts_at_strays
    cdef readonly Py_ssize_t doubted  # a line's number, or -1
    cdef readonly Py_ssize_t longest  # the size of the longest line just found
    cdef Py_ssize_t max_line, count, number
    cdef object found
    cdef int64_t[:, ::1] lines

    def __init__(self, Py_ssize_t max_line):
        self.newline, self.delimiter, self.max_line, self.doubted = c"\n", 0, max_line, -1

    def stream(self, const uint8_t[::1] data, bint final, Py_ssize_t most):
        """At most `most` lines, the bytes that they take, and the line ends in those bytes."""
        cdef Py_ssize_t taken
        self.begin(min(data.shape[0] // 32 + 8, most))
        if data.shape[0] < BYTES_WORTH_A_RELEASE:
            taken = self.split(&data[0], 0, data.shape[0], final, 0, most)
        else:
            with nogil:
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

    cdef int begin(self, Py_ssize_t room) except -1:
        self.lines = self.found = np.empty((room, 4), np.int64)
        self.count, self.longest, self.doubted = 0, 0, -1
        return 0

    cdef int grow(self) except -1 with gil:
        self.lines = self.found = np.concatenate([self.found, np.empty_like(self.found)])
        return 0

    cdef Py_ssize_t split(
        self, const uint8_t* data, Py_ssize_t at, Py_ssize_t size, bint final,
        Py_ssize_t message, Py_ssize_t most,
    ) except -1 nogil:
        cdef Py_ssize_t start, end, longer, inner, quote = -1 if self.delimiter else size
        cdef const uint8_t* found
        cdef int64_t* line
        cdef bint misses = False
        self.number = 0
        while at < size and self.count < most:
            if not misses or self.count % PLAIN_RETRY == 0:
                start, at = at, self.split_plain(data, at, max(at, min(quote, size)), message, most)
                misses = at == start and quote > at
                if at == size or self.count == most:
                    break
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
            if quote < start:
                found = <const uint8_t*>memchr(data + start, c'"', min(size - start, QUOTE_SEARCH))
                quote = found - data if found else min(size, start + QUOTE_SEARCH)
            if quote < end:
                longer = self.record_end(data, start, size, final, &inner)
                if longer == UNFINISHED:
                    break
                if longer == MALFORMED or (inner and self.has_strays(data, start, longer)):
                    inner = 0
                else:
                    end = longer
            at = min(end + 1, size)
            while end > start and data[end - 1] in b"\r\0\x1a":
                end -= 1
            if not is_blank(data, start, end):
                if self.count == self.lines.shape[0]:
                    self.grow()
                line = &self.lines[self.count, 0]
                line[0], line[1], line[2], line[3] = start, end, self.number, message
                self.count, self.longest = self.count + 1, max(self.longest, end - start)
            self.number += 1 + inner
        return at

    cdef Py_ssize_t split_plain(
        self, const uint8_t* data, Py_ssize_t at, Py_ssize_t stop, Py_ssize_t message,
        Py_ssize_t most,
    ) noexcept nogil:
        """Takes lines that end before `stop`, up to one with an unusual start or end.

        One search finds several line ends, so no line waits for the one before.
        """
        cdef Py_ssize_t offset = at, i, end, after, longest = self.longest, count = self.count
        cdef Py_ssize_t skipped = self.number - count, room = min(most, self.lines.shape[0])
        cdef int64_t* lines = &self.lines[0, 0]
        cdef uint8_t newline = self.newline
        cdef uint64_t ends
        while stop - offset >= 64:
            ends = 0
            for i in range(0, 64, 16):
                ends |= equal_to(block_at(data + offset + i, data + stop), newline) << i
            while ends:
                end = offset + lowest_bit(ends)
                after, ends = end + 1, ends & (ends - 1)
                end -= end > at and data[end - 1] == c"\r"
                if count == room or not (c" " < data[at] < 0xEF and data[end - 1] >= c" "):
                    stop = 0
                    break
                lines[4 * count], lines[4 * count + 1] = at, end
                lines[4 * count + 2], lines[4 * count + 3] = count + skipped, message
                at, count, longest = after, count + 1, max(longest, end - at)
            offset += 64
        self.count, self.number, self.longest = count, count + skipped, longest
        return at

    cdef bint has_strays(self, const uint8_t* data, Py_ssize_t at, Py_ssize_t end) noexcept nogil:
        cdef Py_ssize_t cells = 1, start = at
        for at in range(start, end + 1):
            if at < end and data[at] != self.newline:
                cells += data[at] == self.delimiter
                continue
            if (cells != self.width or cells == 1) and not is_blank(data, start, at):
                return False
            cells, start = 1, at + 1
        if self.doubted < 0 and not self.parts_at_strays:
            self.doubted = self.number
        return self.parts_at_strays

    cdef Py_ssize_t record_end(
        self, const uint8_t* data, Py_ssize_t at, Py_ssize_t size, bint final, Py_ssize_t* inner
    ) noexcept nogil:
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


cdef inline bint is_blank(const uint8_t* data, Py_ssize_t at, Py_ssize_t end) noexcept nogil:
    while at < end and data[at] in b" \t\r\n":
        at += 1
    return at == end
