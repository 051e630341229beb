"""Gathers datagrams from a socket into one buffer, without the GIL."""

import os

from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint8_t, uint16_t
from libc.stdlib cimport free, malloc
from posix.time cimport CLOCK_MONOTONIC, CLOCK_REALTIME, clock_gettime, timespec
from posix.unistd cimport usleep


cdef extern from "_receive.h" nogil:
    enum:
        SLOTS
        SLOT_BYTES
    ctypedef struct Slots:
        pass
    void prepare_slots(Slots*)
    int fill_slots(int, Slots*)
    uint16_t slot_port(const Slots*, int)
    size_t copy_slot(const Slots*, int, uint8_t*, uint8_t*)

cdef extern from "<poll.h>" nogil:
    enum:
        POLLIN
    struct pollfd:
        int fd
        short events
    int poll(pollfd*, unsigned long, int)

# Letting a few datagrams collect costs far less than being woken for each. Even the smallest
# usual receive buffer holds what a million a second bring in this time.
cdef int NAP_MICROSECONDS = 100


cdef inline int64_t nanoseconds(int clock) noexcept nogil:
    cdef timespec now
    clock_gettime(clock, &now)
    return now.tv_sec * <int64_t>1000000000 + now.tv_nsec


cdef class Receiver:
    cdef Slots* slots
    cdef pollfd socket

    def __cinit__(self, int descriptor):
        self.socket.fd, self.socket.events = descriptor, POLLIN
        self.slots = <Slots*>malloc(sizeof(Slots))
        if not self.slots:
            raise MemoryError
        prepare_slots(self.slots)

    def __dealloc__(self):
        free(self.slots)

    def gather(
        self,
        double seconds,
        uint8_t[::1] data,
        int64_t[::1] lengths,
        int64_t[::1] times,
        uint8_t[:, ::1] senders,
        uint16_t[::1] ports,
    ):
        """Take what comes within `seconds`, or until the arrays might overflow. Returns the count.

        The datagrams lie end to end in `data`.
        """
        cdef Py_ssize_t count = 0, size = 0
        cdef Py_ssize_t room = min(lengths.shape[0], times.shape[0], senders.shape[0], len(ports))
        cdef int64_t now, left, deadline = nanoseconds(CLOCK_MONOTONIC) + <int64_t>(seconds * 1e9)
        cdef int i, filled, failure = 0
        with nogil:
            while count + SLOTS <= room and size + SLOTS * SLOT_BYTES <= data.shape[0]:
                filled = fill_slots(self.socket.fd, self.slots)
                if filled < 0 and errno != EAGAIN and errno != EINTR:
                    failure = errno
                    break
                now = nanoseconds(CLOCK_REALTIME)
                for i in range(filled):
                    lengths[count] = copy_slot(self.slots, i, &data[size], &senders[count, 0])
                    times[count], ports[count] = now, slot_port(self.slots, i)
                    size += lengths[count]
                    count += 1
                left = deadline - nanoseconds(CLOCK_MONOTONIC)
                if left <= 0 and filled < SLOTS:
                    break
                if filled < 0:
                    poll(&self.socket, 1, left // 1000000 + 1)
                elif 1 < filled < SLOTS:
                    usleep(NAP_MICROSECONDS)
        if failure and not count:
            raise OSError(failure, os.strerror(failure))
        return count
