"""The sketches of all the keys of a window, with no Python object for each.

Every call takes the store's lock and then releases the GIL, unless it has little to do.
"""

from threading import Lock

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

from streampipe.sketches.quantiles._answers cimport buckets_of
from streampipe.sketches.quantiles._block cimport (
    LONG_UPDATE, Sketch, add, buffer_bytes, buffer_of, discard, merge,
)
from streampipe.sketches.quantiles._reading cimport Input, Values
from streampipe.sketches.quantiles._report cimport Report
from streampipe.sketches.quantiles._shared cimport Plan, Workspace, borrow, plan_for
from streampipe.sketches.quantiles._state cimport State
from streampipe.sketches.quantiles._storage cimport read_record, record_size, write_record
from streampipe.sketches.quantiles._summary cimport out_of_memory
from streampipe.sketches.quantiles._varints cimport Reader

import numpy as np


cdef extern from *:
    void prefetch "__builtin_prefetch" (const void*) nogil

cdef enum:
    AHEAD = 8  # how many keys early to fetch a buffer's end, which is seldom in the cache


@cython.final
cdef class Store:
    """Sketches with the same settings, numbered from 0. Each behaves as a `Quantiles` would."""

    cdef Plan plan
    cdef Sketch* sketches
    cdef Py_ssize_t size
    cdef Py_ssize_t capacity
    cdef object lock

    def __cinit__(self, targets, max_bytes):
        self.plan, self.lock = plan_for(targets, max_bytes), Lock()

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.size):
            discard(&self.sketches[i])
        PyMem_RawFree(self.sketches)

    def __len__(self):
        return self.size

    def grow(self, int size):
        """Add empty sketches until there are `size`."""
        with self.lock:
            self.make_room(size)
            while self.size < size:
                self.add_empty()

    def update(self, ids, starts, values, weights):
        """For each run r, add `values[starts[r]:starts[r + 1]]` to the sketch `ids[r]`."""
        cdef const int64_t[::1] owners = self.checked(ids), edges = np.ascontiguousarray(starts)
        cdef Input given = Input(values, weights)
        cdef Py_ssize_t run, runs = len(owners)
        if len(edges) != runs + 1:
            raise ValueError("there must be one more start than there are ids")
        for run in range(runs):
            if not 0 <= edges[run] <= edges[run + 1] <= given.count:
                raise IndexError(f"run {run} is out of range")
        cdef Workspace space = borrow()
        with self.lock:
            if given.count < LONG_UPDATE:
                self.add_runs(&owners[0], &edges[0], runs, &given.values, space)
            else:
                with nogil:
                    self.add_runs(&owners[0], &edges[0], runs, &given.values, space)
        space.release()

    def merge(self, Store other not None, mapping):
        """Add `other`'s sketch i to the sketch `mapping[i]`. Several may map to one."""
        cdef const int64_t[::1] owners = self.checked(mapping)
        cdef Py_ssize_t i
        if other is self:
            raise ValueError("a store cannot merge with itself")
        if len(owners) != other.size:
            raise ValueError(f"{len(owners)} keys cannot have {other.size} sketches")
        # Always in one order, or two merges across each other could wait for ever.
        first, second = sorted([self.lock, other.lock], key=id)
        cdef Workspace space = borrow()
        with first, second, nogil:
            for i in range(owners.shape[0]):
                merge(&self.sketches[owners[i]], &other.sketches[i], self.plan, space)
        space.release()

    def append(self, State state not None):
        """Add a sketch with all that `state` has seen."""
        cdef Workspace space = borrow()
        with self.lock:
            self.make_room(self.size + 1)
            merge(self.add_empty(), &state.sketch, self.plan, space)
        space.release()

    def report(self, ids, tuple qs not None):
        cdef const int64_t[::1] chosen = self.checked(ids)
        cdef Report found = Report(qs, len(chosen))
        cdef Workspace space = borrow()
        cdef Py_ssize_t row
        with self.lock, nogil:
            for row in range(chosen.shape[0]):
                found.fill(row, &self.sketches[chosen[row]], self.plan, space)
        space.release()
        return found

    def histograms(self, ids, Py_ssize_t buckets):
        """For each of `ids`, the fields of each HistogramBucket."""
        cdef const int64_t[::1] chosen = self.checked(ids)
        cdef Workspace space = borrow()
        cdef Py_ssize_t row
        with self.lock:
            rows = [
                buckets_of(&self.sketches[chosen[row]], buckets, self.plan, space)
                for row in range(len(chosen))
            ]
        space.release()
        return rows

    def dump(self):
        """Every sketch's record, end to end. The settings are not among them."""
        cdef Py_ssize_t i, length = 0
        cdef bytes records
        cdef uint8_t* out
        with self.lock:
            for i in range(self.size):
                length += record_size(&self.sketches[i])
            records = PyBytes_FromStringAndSize(NULL, length)
            out = <uint8_t*>PyBytes_AS_STRING(records)
            with nogil:
                for i in range(self.size):
                    out = write_record(&self.sketches[i], out)
        return records

    @staticmethod
    def load(targets, max_bytes, bytes records not None):
        """What a store with these settings dumped. Raises InputError on damage."""
        cdef Store store = Store(targets, max_bytes)
        cdef const uint8_t* data = records
        cdef Reader reader = Reader(data, data + len(records), False)
        cdef Workspace space = borrow()
        with nogil:
            while reader.at < reader.end:
                store.make_room(store.size + 1)
                read_record(&reader, store.add_empty(), store.plan, space)
        space.release()
        return store

    cdef object checked(self, ids):
        """A store never shrinks, so they stay good."""
        ids = np.ascontiguousarray(ids, np.int64)
        cdef const int64_t[::1] numbers = ids
        cdef Py_ssize_t i
        for i in range(len(numbers)):
            if not 0 <= numbers[i] < self.size:
                raise IndexError(f"there is no sketch {numbers[i]} among {self.size}")
        return ids

    cdef int make_room(self, Py_ssize_t size) except -1 nogil:
        if size <= self.capacity:
            return 0
        size = max(size, self.capacity + self.capacity // 2)
        cdef void* sketches = PyMem_RawRealloc(self.sketches, size * sizeof(Sketch))
        if sketches == NULL:
            out_of_memory()
        self.sketches, self.capacity = <Sketch*>sketches, size
        return 0

    cdef Sketch* add_empty(self) noexcept nogil:
        self.size += 1
        return <Sketch*>memset(&self.sketches[self.size - 1], 0, sizeof(Sketch))

    cdef int add_runs(
        self, const int64_t* owners, const int64_t* edges, Py_ssize_t runs, const Values* values,
        Workspace space,
    ) except -1 nogil:
        cdef Py_ssize_t run
        cdef const Sketch* later
        for run in range(runs):
            later = &self.sketches[owners[min(run + AHEAD, runs - 1)]]
            prefetch(buffer_of(later) + buffer_bytes(later))
            add(&self.sketches[owners[run]], values, edges[run], edges[run + 1], self.plan, space)
        return 0
