"""Fills a large buffer from a file on several cores, since copying is a fifth of reading a log."""

import os

from libc.errno cimport EINTR, errno
from libc.stdint cimport uint8_t
from posix.types cimport off_t
from posix.unistd cimport pread

from streampipe.formats.text._sharing cimport for_rows, workers_for

cdef enum:
    ROW_BYTES = 128  # which take about as long to copy as a line takes to scan
    MOST_WORKERS = 4


cdef struct Job:
    int descriptor
    off_t offset
    uint8_t* buffer
    Py_ssize_t[MOST_WORKERS] ends  # where each worker first came up short
    int[MOST_WORKERS] errors


def read_at(int descriptor, off_t offset, uint8_t[::1] buffer):
    """The number of bytes read, which is less than the buffer's size only at the file's end."""
    cdef Py_ssize_t rows = (buffer.shape[0] + ROW_BYTES - 1) // ROW_BYTES
    cdef int worker, workers = min(workers_for(rows), MOST_WORKERS)
    cdef Job job
    job.descriptor, job.offset, job.buffer = descriptor, offset, &buffer[0]
    for worker in range(workers):
        job.ends[worker], job.errors[worker] = buffer.shape[0], 0
    for_rows(read_rows, &job, rows, workers)
    # If the file grew meanwhile, what lies after a gap is read again by the next call.
    end, error = min([(job.ends[worker], job.errors[worker]) for worker in range(workers)])
    if error:
        raise OSError(error, os.strerror(error))
    return end


cdef void read_rows(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Py_ssize_t count, at = first * ROW_BYTES, end = min(last * ROW_BYTES, job.ends[worker])
    while at < end:
        count = pread(job.descriptor, job.buffer + at, end - at, job.offset + at)
        if count > 0:
            at += count
        elif count == 0 or errno != EINTR:
            job.ends[worker], job.errors[worker] = at, errno if count else 0
            return
