"""One sketch as a Python object, which threads may share.

It changes only while the GIL is held. A long update works on a copy, so questions need not wait.
"""

from time import sleep

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t
from libc.string cimport memset

from streampipe.sketches.quantiles._block cimport (
    LONG_UPDATE, add, block_size, copy, discard, merge,
)
from streampipe.sketches.quantiles._reading cimport FLOAT64, INT64, Input, Values
from streampipe.sketches.quantiles._shared cimport Workspace, borrow, plan_for

from streampipe.sketches.quantiles.arguments import present


cdef class State:
    def __init__(self, targets=(0.5, 0.9, 0.99), max_bytes=16384):
        if self.plan is not None:
            raise TypeError("a sketch is set up only once")
        self.plan = plan_for(targets, max_bytes)

    def __dealloc__(self):
        discard(&self.sketch)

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
        return self.plan.fixed_bytes + block_size(&self.sketch, self.plan)

    @property
    def count(self):
        """The total weight of the values seen: their number, if no weights were given."""
        return self.sketch.total

    @property
    def skipped(self):
        """How many values were NaN."""
        return self.sketch.nans

    @skipped.setter
    def skipped(self, int64_t count):
        take_turn(self)
        self.sketch.nans = count

    def update(self, values, weights=None):
        """Add an array, a series, a list or one number. Nulls and NaN are skipped and counted.

        A weight is a whole number: how many times its value occurred. A bad value or weight
        raises InputError and leaves the sketch as it was.
        """
        cdef double real
        cdef int64_t whole, nulls
        cdef Input given
        if weights is None and type(values) is float:
            real = values
            update_state(self, Values(&real, NULL, FLOAT64, False), 1)
        elif weights is None and type(values) is int and INT64_MIN <= values <= INT64_MAX:
            whole = values
            update_state(self, Values(&whole, NULL, INT64, False), 1)
        else:
            values, weights, nulls = present(values, weights)
            given = Input(values, weights)
            update_state(self, given.values, given.count)
            self.sketch.nans += nulls

    def _merge(self, State other not None):
        cdef Workspace space = borrow()
        take_turn(self)
        merge(&self.sketch, &other.sketch, self.plan, space)
        space.release()


cdef int take_turn(State state) except -1:
    """Wait for any long update that another thread is running without the GIL."""
    if state.plan is None:
        raise TypeError("the sketch was not set up")
    while state.busy:
        sleep(0.0001)
    return 0


cdef int update_state(State state, Values values, Py_ssize_t count) except -1:
    cdef Workspace space = borrow()
    cdef Sketch draft
    take_turn(state)
    if count < LONG_UPDATE:
        add(&state.sketch, &values, 0, count, state.plan, space)
    else:
        memset(&draft, 0, sizeof(Sketch))
        state.busy = True
        try:
            with nogil:
                copy(&draft, &state.sketch, state.plan)
                add(&draft, &values, 0, count, state.plan, space)
            state.sketch, draft = draft, state.sketch
        finally:
            state.busy = False
            discard(&draft)
    space.release()
    return 0
