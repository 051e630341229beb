"""The heaviest keys of Misra-Gries counters with their bounds, as Python objects or as JSON."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport free
from libc.string cimport memchr, memcmp, memcpy

from streampipe.batch._addresses cimport ADDRESS_ROOM, write_address
from streampipe.batch._buffer cimport Buffer, resized, room_for
from streampipe.batch._writing cimport put, put_bounded, put_integer, put_quoted
from streampipe.sketches.heavy_hitters._counters cimport Counters
from streampipe.sketches.heavy_hitters._labels cimport Label, decoded, text_of
from streampipe.sketches.heavy_hitters._quickselect cimport kth_smallest
from streampipe.sketches.heavy_hitters._sketch cimport (
    ADDRESSES, BOOLEANS, NUMBERS, Counter, Sketch, index_for, outranks, position_of,
)
from streampipe.sketches.keys._runs cimport check_groups

import numpy as np

cdef enum:
    ENTRY_ROOM = 160  # a number for a key, three more, and the JSON around them
    SMALL = 256

cdef struct Ranked:
    const Counter* counter
    const uint8_t* text  # or NULL for a number
    Py_ssize_t size


cdef inline bint is_exact(const Sketch* sketch) noexcept nogil:
    """Whether no addition can have rounded."""
    return not sketch.fractional and sketch.total < 2.0 ** 53


cdef inline bint is_integer(const uint64_t* key) noexcept nogil:
    return key[0] == 1  # as keys/encoding.py marks it


cdef inline bint is_unsigned(const uint64_t* key) noexcept nogil:
    return key[0] == 3


cdef inline long double number_of(const uint64_t* key) noexcept nogil:
    cdef double number
    memcpy(&number, &key[1], 8)
    if is_unsigned(key):
        return <long double>key[1]
    return <long double><int64_t>key[1] if is_integer(key) else number


cdef Py_ssize_t spell_number(const uint64_t* key, char* text) noexcept nogil:
    if is_integer(key):
        return put_integer(text, <int64_t>key[1]) - text
    with gil:
        spelled = repr(<double>number_of(key)).encode()
        return put(text, spelled, len(spelled)) - text


cdef inline bint shown_before(const Ranked* a, const Ranked* b) noexcept nogil:
    if not a.text:
        return number_of(a.counter.key) < number_of(b.counter.key)
    cdef int order = memcmp(a.text, b.text, min(a.size, b.size))
    return order < 0 or (order == 0 and a.size < b.size)


cdef bint has_surrogate(const uint8_t* text, Py_ssize_t size) noexcept nogil:
    cdef const uint8_t* lead = <const uint8_t*>memchr(text, 0xED, size)
    while lead and lead[1] < 0xA0:
        lead = <const uint8_t*>memchr(lead + 1, 0xED, text + size - lead - 1)
    return lead != NULL


cdef dict entry(const Sketch* sketch, object key, double seen, double unseen):
    if is_exact(sketch):
        exact = <int64_t>seen
        upper = <int64_t>(seen + unseen) if unseen else exact
        return {"key": key, "value": exact, "lower": exact, "upper": upper}
    cdef double slack = sketch.count * 2.0 ** -52  # each rounds by at most one part in 2^53
    return {
        "key": key, "value": seen,
        "lower": seen * (1 - slack), "upper": (seen + unseen) * (1 + slack),
    }


cdef object key_of(const Sketch* sketch, const Ranked* ranked):
    cdef const uint64_t* key = &ranked.counter.key[0]
    if ranked.text:
        return decoded(ranked.text, ranked.size)
    if sketch.key_kind == BOOLEANS:
        return key[1] != 0
    if is_integer(key):
        return <int64_t>key[1]
    if is_unsigned(key):
        return key[1]
    return <double>number_of(key)


def bounds(Counters store not None, const uint64_t[::1] key):
    """For any key, in the first group."""
    assert store.groups
    cdef const Sketch* sketch = store.sketches
    index_for(&store.index, sketch, sketch.size)
    cdef Py_ssize_t position = position_of(&store.index, &key[0])
    if position < 0:
        return entry(sketch, None, 0, sketch.floor)
    return entry(sketch, None, sketch.counters[position].seen, sketch.counters[position].unseen)


@cython.final
cdef class Ranking:
    """Lists the k heaviest counters of one group after another. Ties go by their keys."""

    cdef Counters store
    cdef Py_ssize_t k
    cdef Ranked* best
    cdef char* spelled  # the keys that have no label
    cdef Buffer written

    def __cinit__(self, Counters store not None, Py_ssize_t k):
        self.store, self.k = store, max(k, 0)
        self.best = <Ranked*>resized(NULL, (self.k + 1) * (sizeof(Ranked) + ADDRESS_ROOM))
        self.spelled = <char*>(self.best + self.k + 1)

    def __dealloc__(self):
        free(self.best)
        free(self.written.data)

    cdef Py_ssize_t choose(self, const Sketch* sketch) noexcept nogil:
        cdef Ranked* best = self.best
        cdef const Counter* counter
        cdef Py_ssize_t i, place, k = self.k
        cdef Py_ssize_t size = sketch.size, found = 0
        cdef double[SMALL] weights
        cdef uint8_t[SMALL] heavy
        cdef double least = 0
        if 0 < k < size <= SMALL:  # otherwise most counters would enter the top k, then leave
            for i in range(size):
                weights[i] = sketch.counters[i].seen
            least = kth_smallest(weights, size, size - k)
            size = 0
            for i in range(sketch.size):  # with no branch, which would be mispredicted
                heavy[size] = i
                size += sketch.counters[i].seen >= least
        for i in range(size):
            counter, place = &sketch.counters[heavy[i] if least else i], min(found, k)
            found += 1
            while place and outranks(counter, best[place - 1].counter):
                best[place].counter = best[place - 1].counter
                place -= 1
            best[place].counter = counter
        return min(k, sketch.size)

    cdef Ranked spell(self, const Sketch* sketch, Py_ssize_t rank) noexcept nogil:
        cdef const Counter* counter = self.best[rank].counter
        cdef char* text = self.spelled + rank * ADDRESS_ROOM
        cdef const Label* label
        if sketch.key_kind == ADDRESSES:
            return Ranked(counter, <uint8_t*>text, write_address(<uint8_t*>counter.key, text))
        if not sketch.labels:
            return Ranked(counter, NULL, 0)
        label = sketch.labels[counter - sketch.counters]
        if label:
            return Ranked(counter, text_of(label), label.size)
        if counter.key[0] <= 2:  # a number, from before its field turned to text
            return Ranked(counter, <uint8_t*>text, spell_number(counter.key, text))
        # Only a merge can raise a key to the list after its text was forgotten in every part.
        return Ranked(counter, <uint8_t*>text, snprintf(
            text, ADDRESS_ROOM, "(long text %016llx)", <unsigned long long>counter.key[0]
        ))

    cdef Py_ssize_t rank(self, const Sketch* sketch) noexcept nogil:
        """Fill `best` in the order in which they are shown, and return how many there are."""
        cdef Ranked* best = self.best
        cdef Ranked next
        cdef Py_ssize_t i, place, count = self.choose(sketch)
        for i in range(count):
            next, place = self.spell(sketch, i), i
            while place and best[place - 1].counter.seen == next.counter.seen and (
                shown_before(&next, &best[place - 1])
            ):
                best[place] = best[place - 1]
                place -= 1
            best[place] = next
        return count

    def entries(self, Py_ssize_t group):
        if not 0 <= group < self.store.groups:
            raise IndexError(f"there is no group {group}")
        cdef const Sketch* sketch = &self.store.sketches[group]
        cdef const Ranked* ranked
        cdef Py_ssize_t i
        cdef list entries = []
        for i in range(self.rank(sketch)):
            ranked = &self.best[i]
            key = key_of(sketch, ranked)
            entries.append(entry(sketch, key, ranked.counter.seen, ranked.counter.unseen))
        return entries

    def json(self, const int64_t[::1] ids):
        """The groups' lists end to end and where each ends, or None if one needs `entries`."""
        check_groups(ids, self.store.groups)
        cdef int64_t[::1] ends = np.empty(ids.shape[0], np.int64)
        cdef Py_ssize_t i = 0
        self.written.size = 0
        room_for(&self.written, 64 * ids.shape[0])
        with nogil:
            while i < ids.shape[0] and self.write_list(&self.store.sketches[ids[i]]):
                ends[i] = self.written.size
                i += 1
        return (self.written.data[:self.written.size], ends.base) if i == ids.shape[0] else None

    cdef bint write_list(self, const Sketch* sketch) except -1 nogil:
        """False if it has a float, or text that is not valid Unicode."""
        if sketch.size and not is_exact(sketch):
            return False
        cdef Py_ssize_t i, count = self.rank(sketch), room = 2
        cdef const Ranked* ranked
        cdef int64_t seen, upper
        for i in range(count):
            room += ENTRY_ROOM + 6 * self.best[i].size
        cdef char* out = put(room_for(&self.written, room), b"[", 1)
        for i in range(count):
            ranked = &self.best[i]
            out = put_key(put(out, b'{"key":', 7), sketch.key_kind, ranked)
            if out == NULL:
                return False
            seen = <int64_t>ranked.counter.seen
            upper = <int64_t>(ranked.counter.seen + ranked.counter.unseen)
            out = put(put_bounded(put(out, b",", 1), seen, seen, upper), b"},", 2)
        self.written.size = put(out - (count > 0), b"]", 1) - self.written.data
        return True


cdef inline char* put_key(char* out, uint8_t kind, const Ranked* ranked) noexcept nogil:
    cdef const uint64_t* key = &ranked.counter.key[0]
    if kind == ADDRESSES:
        return put(put(put(out, b'"', 1), <char*>ranked.text, ranked.size), b'"', 1)
    if kind == NUMBERS:
        return put_integer(out, <int64_t>key[1]) if is_integer(key) else NULL
    if kind == BOOLEANS:
        return put(out, b"true", 4) if key[1] else put(out, b"false", 5)
    if has_surrogate(ranked.text, ranked.size):
        return NULL
    return put_quoted(out, ranked.text, ranked.size)
