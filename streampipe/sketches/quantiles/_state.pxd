from streampipe.sketches.quantiles._block cimport Sketch
from streampipe.sketches.quantiles._shared cimport Plan


cdef class State:
    cdef Plan plan
    cdef Sketch sketch
    cdef bint busy  # another thread is updating a copy, which will replace the sketch
