"""What a Quantiles sketch holds between updates: one block of memory, within its budget.

The block has the packed summary, then the values of recent small updates, which wait in this buffer
until there are enough to justify unpacking. All work is done in a borrowed Workspace.
"""

from time import sleep

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport INT64_MAX, INT64_MIN
from libc.string cimport memcpy

from streampipe.sketches.quantiles._counting cimport absorb
from streampipe.sketches.quantiles._packing cimport MAX_ENTRY_BYTES, pack, unpack
from streampipe.sketches.quantiles._pruning cimport prune
from streampipe.sketches.quantiles._reading cimport (
    FLOAT64, INT64, Input, Reading, holds_floats, read_keys,
)
from streampipe.sketches.quantiles._shared cimport borrow, plan_for
from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport (
    Summary, combine, make_room, reserve, swap, turn_to_floats,
)

from streampipe.errors import InputError
from streampipe.sketches.quantiles.arguments import MAX_WEIGHT

cdef enum:
    CHUNK = 1 << 16  # values counted between prunings: enough to hide the cost of one
    LONG_UPDATE = 1 << 12  # for fewer values, reacquiring the GIL could cost more than the work
    LEAST_WAITING_BYTES = 2048

cdef int64_t WEIGHT_LIMIT = MAX_WEIGHT


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    return (size + 7) & ~7


cdef int check_weight(int64_t total, int64_t more) except -1:
    if more > WEIGHT_LIMIT - total:
        raise InputError("the total weight of a Quantiles sketch cannot pass 2^62")
    return 0


cdef class State:
    def __init__(self, targets=(0.5, 0.9, 0.99), max_bytes=16384):
        if self.plan is not None:
            raise TypeError("a sketch is set up only once")
        self.plan = plan_for(targets, max_bytes)

    def __dealloc__(self):
        PyMem_Free(self.block)

    @property
    def targets(self):
        """The quantiles that get the sharpest answers, ascending."""
        return self.plan.targets

    @property
    def max_bytes(self):
        """The limit on `nbytes`."""
        return self.plan.max_bytes

    @property
    def nbytes(self):
        """All the memory that the sketch holds, its Python object and waiting values included."""
        return self.plan.fixed_bytes + self.capacity

    @property
    def count(self):
        """The total weight of the values seen: their number, if no weights were given."""
        return self.total

    @property
    def skipped(self):
        """How many values were NaN."""
        return self.nans

    def update(self, values, weights=None):
        """Add an array, a list or one number. NaN is skipped and counted.

        A weight is a whole number: how many times its value occurred. A bad value or weight
        raises InputError and leaves the sketch as it was.
        """
        cdef double real
        cdef int64_t whole
        cdef Input given
        if weights is None and type(values) is float:
            real = values
            self.add(Values(&real, NULL, FLOAT64, False), 0, 1)
        elif weights is None and type(values) is int and INT64_MIN <= values <= INT64_MAX:
            whole = values
            self.add(Values(&whole, NULL, INT64, False), 0, 1)
        else:
            given = Input(values, weights)
            self.add(given.values, 0, given.count)

    def _merge(self, State other not None):
        self.take_turn()
        check_weight(self.total, other.total)
        self.nans += other.nans
        if other.total == 0:
            return
        cdef Workspace space = borrow()
        cdef bint rounded = self.rounded | other.rounded
        other.view(space)
        swap(&space.summary, &space.other)
        self.view(space)
        if self.floats or other.floats:
            rounded |= turn_to_floats(&space.summary) | turn_to_floats(&space.other)
        combine(&space.summary, &space.other, &space.spare)
        swap(&space.summary, &space.spare)
        prune(&space.summary, &self.plan.goal, &space.links)
        self.keep(space)
        self.rounded = rounded
        space.release()

    cdef int64_t* waiting_words(self) noexcept nogil:
        return <int64_t*>(self.block + padded(self.packed_bytes))

    cdef Py_ssize_t waiting_limit(self, Py_ssize_t packed_bytes) noexcept:
        """In 8-byte words. It follows the summary's size, and so the cost of unpacking it."""
        cdef Py_ssize_t used = padded(packed_bytes)
        return min(self.plan.block_bytes - used, max(2 * used, LEAST_WAITING_BYTES)) // 8

    cdef int resize(self, Py_ssize_t packed_bytes, Py_ssize_t words) except -1:
        cdef Py_ssize_t room = 8 if words else 0
        while room < words:
            room *= 2
        room = padded(packed_bytes) + 8 * min(room, self.waiting_limit(packed_bytes))
        cdef void* block = PyMem_Realloc(self.block, room)
        if block == NULL:
            raise MemoryError
        self.block, self.capacity = <uint8_t*>block, room
        return 0

    cdef int take_turn(self) except -1:
        """Wait for any long update that another thread is running without the GIL."""
        if self.plan is None:
            raise TypeError("the sketch was not set up")
        while self.busy:
            sleep(0.0001)
        return 0

    cdef int add(self, Values values, Py_ssize_t start, Py_ssize_t end) except -1:
        cdef Py_ssize_t i
        cdef int64_t total
        if self.busy or self.plan is None:
            self.take_turn()
        if values.weights:
            total = self.total
            for i in range(start, end):
                check_weight(total, values.weights[i])
                total += values.weights[i]
        else:
            check_weight(self.total, end - start)

        cdef bint floats = self.floats or holds_floats(&values, start, end)
        cdef bint weighted = self.weighted or values.weights != NULL
        cdef Py_ssize_t words = (self.waiting + end - start) << weighted
        if (
            words > self.waiting_limit(self.packed_bytes)
            or (floats != self.floats and self.total)
            or (weighted != self.weighted and self.waiting)
        ):
            self.fold_in(values, start, end, floats)
            self.weighted = weighted
            return 0

        if padded(self.packed_bytes) + 8 * words > self.capacity:
            self.resize(self.packed_bytes, words)
        cdef int64_t* keys = self.waiting_words() + (self.waiting << weighted)
        cdef Reading reading = Reading(floats, False, 0, 0)
        cdef Py_ssize_t count = read_keys(
            &values, start, end, keys, keys + 1 if weighted else NULL, 1 + weighted, &reading
        )
        self.floats, self.weighted = floats, weighted
        self.rounded |= reading.rounded
        self.nans += reading.nans
        self.total += reading.weight
        self.records += count
        self.waiting += count
        if count < end - start:  # So that the size depends only on what is held.
            self.resize(self.packed_bytes, self.waiting << weighted)
        return 0

    cdef int fold_in(self, Values values, Py_ssize_t start, Py_ssize_t end, bint floats) except -1:
        """Count the waiting values and these into the summary."""
        cdef Workspace space = borrow()
        cdef Reading reading = Reading(floats, False, 0, 0)
        cdef Py_ssize_t waiting = self.waiting
        if floats != self.floats:
            self.view(space)
            reading.rounded = turn_to_floats(&space.summary)
            waiting = 0
        else:
            unpack_into(self, &space.summary)
        if end - start < LONG_UPDATE:
            fold(self, space, &values, start, end, waiting, &reading)
        else:
            self.busy = True
            try:
                with nogil:
                    fold(self, space, &values, start, end, waiting, &reading)
            finally:
                self.busy = False
        self.keep(space)
        self.rounded |= reading.rounded
        self.nans += reading.nans
        space.release()
        return 0

    cdef int view(self, Workspace space) except -1:
        """Put all that is known, waiting values included, in `space.summary`. Changes nothing."""
        cdef Chunk chunk
        unpack_into(self, &space.summary)
        if self.waiting:
            start_chunk(self, space, self.waiting, 0, self.weighted, &chunk)
            absorb(&space.summary, chunk, NULL, &space.spare, &space.counting)
            swap(&space.summary, &space.spare)
        return 0

    cdef int keep(self, Workspace space) except -1:
        """Make the pruned `space.summary` all that the sketch holds."""
        cdef Summary* summary = &space.summary
        cdef uint8_t* packed = <uint8_t*>reserve(&space.packed, 1 + summary.size * MAX_ENTRY_BYTES)
        cdef Py_ssize_t length = pack(summary, packed) if summary.size else 0
        self.resize(length, 0)
        memcpy(self.block, packed, length)
        self.packed_bytes, self.entry_count, self.waiting = length, summary.size, 0
        self.total, self.records, self.floats = summary.total, summary.records, summary.floats
        return 0


cdef int unpack_into(State state, Summary* summary) except -1:
    make_room(summary, state.entry_count)
    summary.size, summary.floats = state.entry_count, state.floats
    summary.records = state.records - state.waiting
    unpack(state.block, state.packed_bytes, summary)
    return 0


cdef int start_chunk(
    State state, Workspace space, Py_ssize_t waiting, Py_ssize_t more, bint weighted, Chunk* chunk
) except -1 nogil:
    """Fill `chunk` with the waiting values, and leave room for `more`."""
    cdef int64_t* keys = <int64_t*>reserve(&space.chunk, 8 * (waiting + more) << weighted)
    cdef int64_t* weights = keys + waiting + more if weighted else NULL
    cdef const int64_t* words = state.waiting_words()
    cdef Py_ssize_t i
    for i in range(waiting):
        keys[i] = words[i << state.weighted]
        if weighted:
            weights[i] = words[2 * i + 1] if state.weighted else 1
    chunk[0] = Chunk(keys, weights, waiting)
    return 0


cdef int fold(
    State state, Workspace space, const Values* values, Py_ssize_t start, Py_ssize_t end,
    Py_ssize_t waiting, Reading* reading,
) except -1 nogil:
    cdef Py_ssize_t step
    cdef Chunk chunk
    cdef bint weighted
    while True:
        step = min(end - start, max(CHUNK, 4 * space.summary.size))
        weighted = values.weights != NULL or (waiting > 0 and state.weighted)
        start_chunk(state, space, waiting, step, weighted, &chunk)
        chunk.count += read_keys(
            values, start, start + step, chunk.keys + waiting,
            chunk.weights + waiting if chunk.weights else NULL, 1, reading,
        )
        if chunk.count:
            absorb(&space.summary, chunk, &state.plan.goal, &space.spare, &space.counting)
            swap(&space.summary, &space.spare)
        prune(&space.summary, &state.plan.goal, &space.links)
        start, waiting = start + step, 0
        if start == end:
            return 0


def update_runs(list sketches not None, ids, starts, values, weights):
    """For each run r, add `values[starts[r]:starts[r + 1]]` to `sketches[ids[r]]`."""
    cdef const int64_t[:] owners = ids, edges = starts
    cdef Input given = Input(values, weights)
    cdef Py_ssize_t run
    if len(edges) != len(owners) + 1:
        raise ValueError("there must be one more start than there are ids")
    for run in range(len(owners)):
        if not (
            0 <= owners[run] < len(sketches) and 0 <= edges[run] <= edges[run + 1] <= given.count
        ):
            raise IndexError(f"run {run} is out of range")
        if edges[run] < edges[run + 1]:
            (<State?>sketches[owners[run]]).add(given.values, edges[run], edges[run + 1])
