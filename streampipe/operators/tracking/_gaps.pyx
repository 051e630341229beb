"""Remembers when each key was last seen. The key stands where a packet's addresses would."""

from libc.stdint cimport int64_t, uint64_t

from streampipe.operators.tracking._table cimport OPEN, WAITING, Entry, Sighting, Table
from streampipe.sketches.keys._hashing cimport scramble


cdef class Gaps(Table):
    cdef int64_t[::1] previous

    def __init__(self, limit, idle, max_jump):
        super().__init__(sizeof(Entry), limit, [(idle, WAITING)], max_jump)
        self.directed = self.silent = self.clock.trusting = True
        self.patience = max_jump

    def load_results(self, previous):
        """`run` writes the latest earlier time of each row's key here, if it has one."""
        self.previous = previous
        self.expect((previous,))

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        if entry == NULL:
            self.add(packet)
        else:
            self.previous[packet.row] = entry.seen
            self.touch(packet, OPEN)
        return True


def fold(uint64_t[:, ::1] into, const uint64_t[:, ::1] words):
    """Hash one more column of a key into 128 bits that stand for those before it."""
    cdef Py_ssize_t row
    if into.shape[0] != words.shape[0] or not into.shape[1] == words.shape[1] == 2:
        raise ValueError("the keys differ in shape")
    with nogil:
        for row in range(into.shape[0]):
            into[row, 0] = scramble(into[row, 0] + scramble(into[row, 1]))
            into[row, 1] = scramble(into[row, 1] + into[row, 0]) ^ words[row, 1]
            into[row, 0] ^= words[row, 0]
