"""The heaviest keys of Misra-Gries counters with their bounds, as Python objects or as JSON."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, strcmp

from streampipe.batch._addresses cimport ADDRESS_ROOM, address_text, write_address
from streampipe.batch._prefetch cimport prefetch
from streampipe.batch._writing cimport put, put_bounded
from streampipe.sketches.heavy_hitters._counters cimport (
    ADDRESSES, BOOLEANS, TEXTS, Counter, Counters,
)
from streampipe.sketches.heavy_hitters._quickselect cimport kth_smallest

cdef enum:
    ENTRY_ROOM = 160  # an address, three numbers of up to 16 digits, and the JSON around them
    SMALL = 256

cdef struct Ranked:
    const Counter* counter
    char* label


cdef inline bint is_exact(Counters sketch) noexcept:
    """Whether no addition can have rounded."""
    return not sketch._fractional and sketch.total < 2.0 ** 53


cdef inline bint outranks(const Counter* a, const Counter* b) noexcept nogil:
    """Ties go by key, so that which are listed does not depend on the order of arrival."""
    if a.seen != b.seen:
        return a.seen > b.seen
    return a.key[0] < b.key[0] or (a.key[0] == b.key[0] and a.key[1] < b.key[1])


cdef dict entry(Counters sketch, object key, double seen, double unseen):
    if is_exact(sketch):
        exact = <int64_t>seen
        upper = <int64_t>(seen + unseen) if unseen else exact
        return {"key": key, "value": exact, "lower": exact, "upper": upper}
    cdef double slack = sketch.count * 2.0 ** -52  # each rounds by at most one part in 2^53
    return {
        "key": key, "value": seen,
        "lower": seen * (1 - slack), "upper": (seen + unseen) * (1 + slack),
    }


cdef object label(Counters sketch, const uint64_t* key):
    cdef double number
    if sketch._key_kind == ADDRESSES:
        return address_text(<const uint8_t*>key)
    if sketch._key_kind == TEXTS:
        return sketch._texts[key[0]]
    if sketch._key_kind == BOOLEANS:
        return key[1] != 0
    if key[0] == 1:  # an integer, as keys/encoding.py marks it
        return <int64_t>key[1]
    memcpy(&number, &key[1], 8)
    return number


def bounds(Counters sketch not None, const uint64_t[::1] key):
    cdef Py_ssize_t position = sketch.find(&key[0])[0] if sketch._size else 0
    if not position:
        return entry(sketch, None, 0, sketch._floor)
    cdef const Counter* counter = &sketch.counters[position - 1]
    return entry(sketch, None, counter.seen, counter.unseen)


@cython.final
cdef class Ranking:
    """Lists the k heaviest counters of one sketch after another. Ties go by their keys."""

    cdef Py_ssize_t k
    cdef Ranked* best
    cdef char* labels
    cdef char* text

    def __cinit__(self, Py_ssize_t k):
        self.k = k = max(k, 0)
        self.best = <Ranked*>malloc((k + 1) * (sizeof(Ranked) + ADDRESS_ROOM + ENTRY_ROOM))
        if self.best == NULL:
            raise MemoryError
        self.labels = <char*>(self.best + k + 1)
        self.text = self.labels + (k + 1) * ADDRESS_ROOM

    def __dealloc__(self):
        free(self.best)

    cdef Py_ssize_t choose(self, Counters sketch) noexcept:
        cdef Ranked* best = self.best
        cdef const Counter* counter
        cdef Py_ssize_t i, place, k = self.k
        cdef Py_ssize_t size = sketch._size, found = 0
        cdef double[SMALL] weights
        cdef uint8_t[SMALL] heavy
        cdef double least = 0
        if 0 < k < size <= SMALL:  # otherwise most counters would enter the top k, then leave
            for i in range(size):
                weights[i] = sketch.counters[i].seen
            least = kth_smallest(weights, size, size - k)
            size = 0
            for i in range(sketch._size):  # with no branch, which would be mispredicted
                heavy[size] = i
                size += sketch.counters[i].seen >= least
        for i in range(size):
            counter, place = &sketch.counters[heavy[i] if least else i], min(found, k)
            found += 1
            while place and outranks(counter, best[place - 1].counter):
                best[place] = best[place - 1]
                place -= 1
            best[place].counter = counter
        return min(k, sketch._size)

    def entries(self, Counters sketch not None):
        cdef Py_ssize_t i, place
        cdef const Counter* counter
        cdef list entries = []
        for i in range(self.choose(sketch)):
            counter, place = self.best[i].counter, i
            key = label(sketch, counter.key)
            while place and self.best[place - 1].counter.seen == counter.seen and (
                key < (<dict>entries[place - 1])["key"]
            ):
                place -= 1
            entries.insert(place, entry(sketch, key, counter.seen, counter.unseen))
        return entries

    def json(self, list sketches not None):
        """Each one's entries as JSON, or None unless the keys are addresses and weights whole."""
        cdef list texts = []
        cdef Counters following
        cdef Py_ssize_t i, at
        for i in range(len(sketches)):
            following = <Counters?>sketches[min(i + 1, len(sketches) - 1)]
            for at in range(0, min(following._size, SMALL), 2):
                prefetch(&following.counters[at])
            if (text := self.json_of(<Counters?>sketches[i])) is None:
                return None
            texts.append(text)
        return texts

    cdef bytes json_of(self, Counters sketch):
        if sketch._size and not (sketch._key_kind == ADDRESSES and is_exact(sketch)):
            return None
        cdef Ranked* best = self.best
        cdef Ranked next
        cdef Py_ssize_t i, place, count = self.choose(sketch)
        for i in range(count):
            next, place = Ranked(best[i].counter, self.labels + i * ADDRESS_ROOM), i
            next.label[write_address(<const uint8_t*>next.counter.key, next.label)] = 0
            while place and best[place - 1].counter.seen == next.counter.seen and (
                strcmp(next.label, best[place - 1].label) < 0
            ):
                best[place] = best[place - 1]
                place -= 1
            best[place] = next
        cdef int64_t seen, upper
        cdef char* out = put(self.text, b"[", 1)
        for i in range(count):
            next = best[i]
            out = put(put(out, b'{"key":"', 8), next.label, len(next.label))
            seen = <int64_t>next.counter.seen
            upper = <int64_t>(next.counter.seen + next.counter.unseen)
            out = put_bounded(put(out, b'",', 2), seen, seen, upper)
            out = put(out, b"},", 2)
        out = put(out - (count > 0), b"]", 1)
        return PyBytes_FromStringAndSize(self.text, out - self.text)
