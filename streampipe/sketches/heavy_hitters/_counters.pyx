"""A Misra-Gries sketch for each of many groups, updated and merged without the GIL."""

cimport cython
from libc.math cimport floor
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from streampipe.batch._buffer cimport resized
from streampipe.sketches.heavy_hitters._labels cimport Label, new_label, release
from streampipe.sketches.heavy_hitters._sketch cimport (
    MIXED, NO_KEYS, NUMBERS, Counter, Sketch, absorb, add, clear, has_labels, outranks,
    position_of, resize,
)
from streampipe.sketches.keys._runs cimport LONG_CALL, check_mapping, check_runs

from streampipe.batch._dictionary import check_codes

cdef enum:
    SHORT_TEXT = 256  # bytes, up to which a label is always kept
    LONG_TEXTS_A_COUNTER = 32  # bytes of longer labels that are kept, though they cannot be listed


cdef inline int expect(Sketch* sketch, uint8_t key_kind) except -1 nogil:
    cdef uint8_t held = sketch.key_kind
    if key_kind == NO_KEYS or key_kind == held or (key_kind == NUMBERS and held == MIXED):
        return 0
    if held != NO_KEYS and not (held == NUMBERS and key_kind == MIXED):
        with gil:
            raise TypeError("keys of two kinds")
    sketch.key_kind = key_kind
    return resize(sketch, sketch.room) if sketch.room else 0


cdef inline bint is_long(const Label* label) noexcept nogil:
    return label != NULL and label.size > SHORT_TEXT


cdef int by_rank(const void* a, const void* b) noexcept nogil:
    return -1 if outranks((<Counter**>a)[0], (<Counter**>b)[0]) else 1


cdef int forget_long_labels(Sketch* sketch, Py_ssize_t listed, Py_ssize_t budget) except -1 nogil:
    """Keep the heaviest that fit the budget, and any that might yet be listed.

    A counter cannot be listed while `listed` others outrank it and would outlast it in a purge.
    That changes only if its key comes again, which brings the text back.
    """
    cdef Py_ssize_t i, j, ahead, count = 0, kept = 0, size = 0
    for i in range(sketch.size):
        size += sketch.labels[i].size if is_long(sketch.labels[i]) else 0
    if size <= budget:
        return 0
    cdef Counter** ranked = <Counter**>resized(NULL, sketch.size * sizeof(Counter*))
    cdef Label** label
    for i in range(sketch.size):
        ranked[count] = &sketch.counters[i]
        count += is_long(sketch.labels[i])
    qsort(ranked, count, sizeof(Counter*), by_rank)
    for i in range(count):
        label, ahead = &sketch.labels[ranked[i] - sketch.counters], 0
        budget -= label[0].size
        for j in range(kept if budget < 0 else 0):
            ahead += ranked[j].seen + ranked[j].unseen >= ranked[i].seen + ranked[i].unseen
        if ahead < listed:
            ranked[kept] = ranked[i]
            kept += 1
        else:
            release(label[0])
            label[0] = NULL
    free(ranked)
    return 0


@cython.final
cdef class Counters:
    """Each group has up to `capacity` counters.

    If only the `listed` heaviest will be asked for, it forgets the long texts of the others.
    """

    def __cinit__(self, Py_ssize_t capacity, Py_ssize_t listed=0):
        self.capacity, self.listed = capacity, listed

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.groups):
            clear(&self.sketches[i])
        free(self.sketches)
        free(self.index.slots)

    def grow(self, Py_ssize_t groups):
        cdef Py_ssize_t room = max(groups, self.room + self.room // 2)
        if groups > self.room:
            self.sketches = <Sketch*>resized(self.sketches, room * sizeof(Sketch))
            self.room, self.index.of = room, NULL
        if groups > self.groups:
            memset(self.sketches + self.groups, 0, (groups - self.groups) * sizeof(Sketch))
            self.groups = groups

    def add(
        self,
        const int64_t[::1] ids,
        const int64_t[::1] starts,
        const uint64_t[:, ::1] keys,
        uint8_t key_kind,
        texts,
        const double[::1] weights,
        bint maybe_fractional,
    ):
        """Give rows `starts[r]` to `starts[r + 1]` to the group `ids[r]`.

        Keys that are text come with their TextColumn. Raises TypeError for keys of a new kind.
        """
        cdef Rows rows = Rows(&keys[0, 0], NULL, key_kind, False, NULL, NULL, NULL)
        cdef const int32_t[::1] codes
        cdef const uint8_t[::1] data
        cdef const int64_t[::1] offsets
        cdef Py_ssize_t count = keys.shape[0]
        if weights is not None:
            rows.weights, rows.maybe_fractional = &weights[0], maybe_fractional
            count = min(count, weights.shape[0])
        if has_labels(key_kind):
            codes, data, offsets = texts.codes, texts.dictionary.data, texts.dictionary.offsets
            check_codes(codes, offsets.shape[0] - 1)
            rows.codes, rows.data, rows.offsets = &codes[0], &data[0], &offsets[0]
            count = min(count, codes.shape[0])
        check_runs(ids, starts, self.groups, count)
        if count < LONG_CALL:
            self.add_runs(ids, starts, &rows)
        else:
            with nogil:
                self.add_runs(ids, starts, &rows)

    def merge(self, Counters other not None, const int64_t[::1] mapping):
        """Add `other`'s group i to the group `mapping[i]`. Raises TypeError as `add` does."""
        cdef Py_ssize_t i
        if other is self:
            raise ValueError("a store cannot be merged with itself")
        check_mapping(mapping, other.groups, self.groups)
        if other.groups == 1:
            self.merge_one(&self.sketches[mapping[0]], other.sketches)
            return
        with nogil:
            for i in range(other.groups):
                self.merge_one(&self.sketches[mapping[i]], &other.sketches[i])

    cdef int add_runs(
        self, const int64_t[::1] ids, const int64_t[::1] starts, const Rows* rows
    ) except -1 nogil:
        cdef Py_ssize_t run, row, start, end
        cdef Sketch* sketch
        cdef const double* weights
        for run in range(ids.shape[0]):
            sketch, start, end = &self.sketches[ids[run]], starts[run], starts[run + 1]
            if start == end:
                continue
            expect(sketch, rows.key_kind)
            weights = rows.weights + start if rows.weights else NULL
            for row in range(end - start if rows.maybe_fractional else 0):
                sketch.fractional |= floor(weights[row]) != weights[row]
            add(sketch, &self.index, self.capacity, rows.keys + 2 * start, weights, end - start)
            if rows.codes:
                self.learn_labels(sketch, rows, start, end)
            self.trim(sketch)
        return 0

    cdef int learn_labels(
        self, Sketch* sketch, const Rows* rows, Py_ssize_t start, Py_ssize_t end
    ) except -1 nogil:
        """Only for the counters that outlasted the run. Most of the new ones came late in it."""
        cdef Py_ssize_t i, position, lacking = end - start
        cdef const int64_t* edges
        cdef bint any_long = False
        if lacking > sketch.size:
            lacking = 0
            for i in range(sketch.size):
                lacking += sketch.labels[i] == NULL
        while lacking and end > start:
            end -= 1
            position = position_of(&self.index, rows.keys + 2 * end)
            if position >= 0 and not sketch.labels[position]:
                edges = rows.offsets + rows.codes[end]
                sketch.labels[position] = new_label(rows.data + edges[0], edges[1] - edges[0])
                any_long |= is_long(sketch.labels[position])
                lacking -= 1
        if any_long and self.listed:
            forget_long_labels(sketch, self.listed, LONG_TEXTS_A_COUNTER * self.capacity)
        return 0

    cdef int trim(self, Sketch* sketch) except -1 nogil:
        if self.groups > 1 and sketch.room > sketch.size + sketch.size // 2 + 4:
            resize(sketch, sketch.size)
        return 0

    cdef int merge_one(self, Sketch* sketch, const Sketch* theirs) except -1 nogil:
        expect(sketch, theirs.key_kind)
        absorb(sketch, &self.index, self.capacity, theirs)
        return self.trim(sketch)
